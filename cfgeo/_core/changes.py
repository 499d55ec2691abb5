"""What the terms in time add to the prediction columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.types import CHANGING, TIME, TREND, Estimate, FittedTerm, Inputs


@dataclass(frozen=True)
class Changes:
    """At some rows. Variances are of errors, and beyond that of the mean over time, which the field counts."""

    trend: Array
    trend_variance: Array
    components: Array  # of the changing field, by scale
    variance: Array  # of their sum
    component_variances: Array
    prior: float  # `variance` with no data


def is_in_time(term: FittedTerm) -> bool:
    return term.kind in (TREND.kind, CHANGING.kind)


def changes_at(estimate: Estimate, xy: Array, inputs: Inputs, breaks: Sequence[float], wanted: bool) -> Changes:
    """All is 0 for a fit without time, or if nothing that changes is `wanted`."""
    terms: list[Any] = [term for term in estimate.terms if is_in_time(term)]
    if not (terms and wanted):
        zeros = np.zeros(len(xy))
        return Changes(zeros, zeros, zeros[None], zeros, zeros[None], 0.0)
    trend, field = terms
    common = trend.evaluate(xy, inputs)
    components, variance = field.components(xy, inputs[TIME], breaks)
    return Changes(common.value, common.variance, components, variance, field.split(variance, breaks), field.prior)
