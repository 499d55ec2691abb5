"""Folds for cross-validation: random sites, square blocks, whole groups, the last times, or the user's own labels."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfgeo._core.arrays import Array
from cfgeo._core.sites import distinct_sites
from cfgeo._core.types import TIME
from cfgeo._fit.fitted import Fitted
from cfgeo._formula.columns import require
from cfgeo.errors import InputError, option, warn

Positions = NDArray[np.int64]

DEFAULT_FOLDS = 5
MAX_FOLDS = 1000  # each is a whole fit; more labels than this are most likely identifiers

_BLOCKS = option("blocks")
_LEAST_TIMES = 2  # that show a change
_BLOCKS_PER_FOLD = 5  # so that a fold is not one corner of the map
_SAMPLE = 20_000  # sites; enough to count the occupied blocks
_SHRINK = 0.85  # from one block size to the next; it still shrinks after rounding to two digits
_SMALLEST = 1e-6  # metres; ends the search if the sites all but coincide


def assign_folds(
    fitted: Fitted, folds: Any, blocks: bool | float, seed: int, groups: Any = None, last: Any = None
) -> tuple[Positions, pd.Index, str]:
    """Each fitted row's fold, the folds' labels, and a description. A row in fold -1 is never held out."""
    if last is not None:
        if blocks or groups is not None or not (isinstance(folds, Integral) and folds == DEFAULT_FOLDS):
            raise InputError(option("last") + " holds out the last times, and so takes no folds, blocks or groups.")
        return _last_times(fitted, last)
    is_flag = isinstance(blocks, bool | np.bool_)
    if not is_flag and not (isinstance(blocks, Real) and 0 < blocks < np.inf):
        raise InputError(f"blocks must be False, True, or the side of a block in metres, not {blocks!r}.")
    if groups is not None and (blocks or isinstance(folds, str) or np.ndim(folds)):
        raise InputError(
            option("groups")
            + " cannot be combined with "
            + _BLOCKS
            + " or with your own fold labels. Give one of them."
        )
    if isinstance(folds, str) or np.ndim(folds):
        if blocks:
            raise InputError(
                "Your own fold labels cannot be combined with " + _BLOCKS + ". Give folds a number instead."
            )
        return _own_folds(fitted, folds)
    if not isinstance(folds, Integral) or not 2 <= int(folds) <= MAX_FOLDS:
        raise InputError(f"folds must be a number from 2 to {MAX_FOLDS:,}, a column name or labels, not {folds!r}.")
    count = int(folds)
    xy = fitted.problem.xy
    rng = np.random.default_rng(seed)
    if blocks:
        size = _block_size(xy, _BLOCKS_PER_FOLD * count) if is_flag else float(blocks)
        unit = _blocks(xy, size)
        description = f"{count} folds of spatial blocks, {size:,.6g} m wide"
        what, cure = "blocks", "smaller blocks or fewer folds"
    elif groups is not None:
        unit = _labels(fitted, groups, "group")[0]
        description = f"{count} folds of whole groups" + (f" ({groups})" if isinstance(groups, str) else "")
        what, cure = "groups", "fewer folds"
    else:
        unit = distinct_sites(xy).of_row
        description = f"{count} random folds" + ("" if fitted.time is None else " of whole sites")
        what, cure = "distinct sites", "fewer folds"
    if (units := unit.max() + 1) < count:
        raise InputError(f"{count} folds need at least {count} {what}, and there are {units}. Use {cure}.")
    return _deal(np.bincount(unit), count, rng)[unit], pd.Index(np.arange(count)), description


def scored_rows(predictions: list[Array], fold: Positions) -> NDArray[np.bool_]:
    """The rows that have every one of these out-of-fold predictions."""
    scored = ~np.isnan(np.sum(predictions, axis=0))
    if not scored.any():
        raise InputError("No row could be predicted: each fold's categories occur in no other fold. Use other folds.")
    if lost := int((~scored & (fold >= 0)).sum()):
        warn(f"{lost:,} rows are not scored: their category, or their value, is unknown to the other folds.")
    return scored


def _last_times(fitted: Fitted, last: Any) -> tuple[Positions, pd.Index, str]:
    """A fold for each of the `last` times; or one for that share of the rows, which suits times that never recur."""
    axis = fitted.time
    if axis is None:
        raise InputError(option("last") + " needs a model that was fitted with " + option("time") + ".")
    is_count = isinstance(last, Integral) and not isinstance(last, bool) and 1 <= int(last) <= MAX_FOLDS
    if not is_count and not (isinstance(last, Real) and 0 < float(last) < 1):
        raise InputError(
            option("last") + f" must be a number of times, up to {MAX_FOLDS:,}, or a share of the rows such as 0.2; "
            f"not {last!r}."
        )
    times = fitted.times
    step = np.searchsorted(times, fitted.problem.inputs[TIME])
    kept = len(times) - last if is_count else int(np.quantile(step, 1 - last, method="higher"))
    if kept < _LEAST_TIMES:
        raise InputError(
            option("last", last)
            + f" leaves fewer than {_LEAST_TIMES} of the {len(times):,} times to fit. Hold out less."
        )
    fold = np.maximum(step - kept, -1)
    fitted_up_to = axis.labels(times[kept - 1 : kept])[0]
    description = f"Forecasts of the last {len(times) - kept:,} time(s), from a fit up to {fitted_up_to}"
    if is_count:
        return fold, axis.values(times[kept:]), description
    return np.minimum(fold, 0), axis.values(times[kept : kept + 1]), description


def _own_folds(fitted: Fitted, folds: Any) -> tuple[Positions, pd.Index, str]:
    fold, labels = _labels(fitted, folds, "fold")
    if not 2 <= len(labels) <= MAX_FOLDS:
        raise InputError(f"The fold labels must take from 2 to {MAX_FOLDS:,} values, not {len(labels):,}.")
    return fold, labels, f"{len(labels)} given folds"


def _labels(fitted: Fitted, given: Any, kind: str) -> tuple[Positions, pd.Index]:
    """Each fitted row's position among the distinct labels of a column, or of an array. `kind` is fold or group."""
    if isinstance(given, str):
        require(fitted.data, [given], f"It is named by {kind}s=.")
        given = fitted.data[given]
    if np.shape(given) != fitted.used.shape:
        rows = f"{len(fitted.used):,} rows"
        raise InputError(f"{kind}s must hold one label for each of the {rows}, not {np.shape(given)}.")
    if isinstance(given, pd.Series) and not given.index.equals(fitted.data.index):
        raise InputError(f"The index of {kind}s differs from the data's. Pass {kind}s.to_numpy() to go by position.")
    codes, labels = pd.factorize(pd.Series(given)[fitted.used], sort=True)
    if (codes < 0).any():
        raise InputError(f"{(codes < 0).sum():,} rows have no {kind} label. Give each row one, or remove those rows.")
    return codes, pd.Index(labels)


def _deal(sizes: Positions, count: int, rng: np.random.Generator) -> Positions:
    """Deal units out back and forth, largest first and otherwise at random, so that folds are about as large."""
    shuffled = rng.permutation(len(sizes))
    turn = np.arange(len(sizes)) % (2 * count)
    fold = np.empty(len(sizes), np.int64)
    fold[shuffled[np.argsort(-sizes[shuffled], kind="stable")]] = np.minimum(turn, 2 * count - 1 - turn)
    return fold


def _blocks(xy: Array, size: float) -> Positions:
    east, north = (np.unique(np.floor((xy[:, k] - xy[:, k].min()) / size), return_inverse=True)[1] for k in (0, 1))
    return np.unique(east * len(xy) + north, return_inverse=True)[1]


def _block_size(xy: Array, wanted: int) -> float:
    """The largest round size, of those tried, that gives about `wanted` occupied blocks."""
    sample = xy[:: len(xy) // _SAMPLE + 1]
    size = float(np.ptp(sample, axis=0).max())
    wanted = min(wanted, len(distinct_sites(sample).xy))
    while size > _SMALLEST and _blocks(sample, size).max() + 1 < wanted:
        size = float(f"{size * _SHRINK:.2g}")
    return size
