"""The summary's lines on time. A static fit has none."""

from typing import Any

import numpy as np

from cfgeo._core.changes import is_in_time
from cfgeo._fit.fitted import Fitted

_NOTABLE = 0.05  # of the changing field's variance: a weaker band's memory is little more than its neighbours'


def time_facts(fitted: Fitted) -> list[tuple[str, str]]:
    if (axis := fitted.time) is None:
        return []
    trend, changing = (term for term in fitted.fit.estimate.terms if is_in_time(term))
    return [
        ("Time", axis.describe(len(fitted.times))),
        ("Memory", f"in {axis.unit}: {_memories(trend, changing)}"),
        *_merging(changing, axis.unit),
    ]


def _memories(trend: Any, changing: Any) -> str:
    """Of the trend, and of the coarsest and the finest band that matter."""
    variance = np.array([own.variance for own in changing.tracks])
    notable = np.flatnonzero(variance >= min(_NOTABLE * variance.sum(), variance.max()))
    bands = (
        f"{_rounded(changing.tracks[band].memory)} at {_rounded(changing.ladder.bandwidth[band])} m"
        for band in dict.fromkeys(notable[[0, -1]].tolist())
    )
    return f"trend {_rounded(trend.tracks.memory)}; changing field {', '.join(bands)}"


def _merging(changing: Any, unit: str) -> list[tuple[str, str]]:
    """Where the rows are too sparse for a lattice at every time."""
    merged = [
        (own.rounding.step, bandwidth)
        for own, bandwidth in zip(changing.tracks, changing.ladder.bandwidth, strict=True)
        if own.rounding.step
    ]
    steps = (
        f"{_rounded(step)} at {_rounded(bandwidth)} m" for step, bandwidth in dict.fromkeys(merged[:1] + merged[-1:])
    )
    return [("Steps", f"in {unit}: the changing field rounds the times to {', '.join(steps)}")] if merged else []


def _rounded(value: float) -> str:
    """
    >>> _rounded(12345.6), _rounded(2.04), _rounded(0.0321)
    ('12,000', '2', '0.032')
    """
    return f"{float(f'{value:.2g}'):,.10g}"
