"""What a fit of very many rows does without, to save memory."""

from cfgeo._core.crossfit.simd.lanes import LANES, NARROW
from cfgeo._core.types import Problem

LEAST_ROWS = 500_000  # with fewer, the libraries take as much memory as the fit
_MOST_COLUMNS = 11  # of the design: those beyond the spare lanes take one more solve for every eight


def lanes_for(problem: Problem) -> int:
    """So many rows need fewer simulations and folds. But other terms need a lane for each variance and column."""
    is_lean = len(problem.y) >= LEAST_ROWS and not problem.terms and problem.design.shape[1] <= _MOST_COLUMNS
    return NARROW if is_lean else LANES
