"""The error variance of the sum of the terms, at each row."""

from collections.abc import Sequence

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.protocol import Errors, Term
from cfgeo._core.crossfit.simd.lanes import Lanes
from cfgeo._core.crossfit.temporal.term import is_series

_FLOOR = 1e-9  # of the terms' variance: single precision can round an error to 0


def error_variance(terms: Sequence[Term], noise: Floats, work: Lanes, out_of_fold: bool = False) -> Array:
    """In the fit on all rows, or in each row's prediction from the other folds."""
    errors = Errors(np.reciprocal(noise), np.zeros_like(noise), np.ones_like(noise), out_of_fold, not out_of_fold)
    for term in reversed(terms):
        if is_series(term):  # departures from the mean over time, which no other term makes up for
            term.add_errors(Errors(np.reciprocal(noise), errors.total, np.ones_like(noise), out_of_fold), work)
        else:
            term.add_errors(errors, work)
    return np.maximum(errors.total, _FLOOR * total_variance(terms), dtype=np.float64)


def total_variance(terms: Sequence[Term]) -> float:
    """Before any data."""
    return float(sum(term.variances.total for term in terms))
