"""Checks before a fit that name a term or some rows, which the core knows only by position."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._core.families import Array
from cfgeo._core.glm import quadratic_form
from cfgeo._core.threads import SERIAL
from cfgeo._core.types import Glm, Problem
from cfgeo._formula.evaluate import name_rows
from cfgeo.errors import InputError, some, warn

_RANK_TOLERANCE = 1e-7  # as in R's lm
_REMOTE_GAP = 4.0
_UNBOUNDED = 50.0  # an SD on the link scale


def warn_if_remote(xy: Array, index: pd.Index) -> None:
    """Warn of a few sites that lie several times farther from the centre than all the others."""
    sample = xy[:: len(xy) // 2_000 + 1]
    distance = np.hypot(xy[:, 0] - np.median(sample[:, 0]), xy[:, 1] - np.median(sample[:, 1]))
    bulk = len(xy) - 1 - max(1, len(xy) // 50)
    outer = np.sort(np.partition(distance, bulk)[bulk:])
    gaps = np.flatnonzero((outer[1:] > _REMOTE_GAP * outer[:-1]) & (outer[:-1] > 0))
    if len(gaps):
        warn(
            f"Some sites lie far from the rest: {name_rows(index, distance > outer[gaps[0]])}, up to "
            f"{outer[-1] / 1000:,.1f} km from the centre, while all others are within {outer[gaps[0]] / 1000:,.1f} km. "
            "They are kept; check their coordinates."
        )


def independent_columns(design: Array) -> list[int]:
    """The columns that are left when each one that those before it determine is taken out."""
    triangle, kept = _triangle(design), list(range(design.shape[1]))
    while (j := _first_redundant(np.linalg.qr(triangle[:, kept], mode="r"))) is not None:
        del kept[j]
    return kept


def require_full_rank(design: Array, names: Sequence[str]) -> None:
    """Refuse the first term that the terms before it determine."""
    triangle = _triangle(design)
    j = _first_redundant(triangle)
    if j is None:
        return
    lengths = np.linalg.norm(triangle, axis=0)
    if np.ptp(design[:, j]) == 0:
        raise InputError(f"The term {names[j]} is constant ({design[0, j]:g} in every row). Remove it.")
    shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * lengths[:j] / lengths[j]
    partners = [names[i] for i in range(j) if shares[i] > 1e-6]
    raise InputError(
        f"The term {names[j]} is collinear with {some(partners)}, so their effects cannot be told apart. Remove one "
        "of them, or use scale() or poly() if its values differ only in their last digits."
    )


def separating_terms(problem: Problem, names: Sequence[str]) -> str:
    """Of 0/1 data that are completely separated: the terms that do it alone, or else all of them together."""
    design, ones = problem.design, (problem.y == 1)[:, None]
    low, high = (
        [extreme(design, axis=0, where=rows, initial=start) for rows in (ones, ~ones)]
        for extreme, start in ((np.min, np.inf), (np.max, -np.inf))
    )
    if alone := list(compress(names, np.maximum(*low) > np.minimum(*high))):
        return f"It is given away by {some(alone)}."
    return f"No term does so alone; look among {some(list(compress(names, np.ptp(design, axis=0))), 20)}."


def warn_of_unbounded_terms(problem: Problem, glm: Glm, names: Sequence[str]) -> None:
    """Name the terms behind a partial separation. Near collinearity also inflates SEs, but not those of any row."""
    design, se = problem.design, np.sqrt(np.diag(glm.cov))
    if problem.family.name in ("gaussian", "gamma") or se.max(initial=0) * np.ptp(design) <= _UNBOUNDED:
        return
    terms = list(compress(names, se * np.ptp(design, axis=0) > _UNBOUNDED))

    def widest(rows: slice) -> float:
        return float(quadratic_form(design[rows], glm.cov).max())

    if terms and max(SERIAL.blocks(widest, len(design))) > _UNBOUNDED**2:
        warn(f"The data put no bound on the coefficient of {some(terms)}. Do not report the estimate or its SE.")


def _triangle(design: Array) -> Array:
    """R of the QR decomposition, by blocks so that the design is never copied whole."""
    n, p = design.shape
    factors = SERIAL.blocks(lambda rows: np.asarray(np.linalg.qr(design[rows], mode="r")), n, max(4_096, 16 * p))
    return np.asarray(np.linalg.qr(np.concatenate(factors), mode="r"))


def _first_redundant(triangle: Any) -> int | None:
    diagonal = np.abs(np.diag(triangle))
    redundant = np.flatnonzero(diagonal <= _RANK_TOLERANCE * np.linalg.norm(triangle, axis=0)[: len(diagonal)])
    return int(redundant[0]) if len(redundant) else None
