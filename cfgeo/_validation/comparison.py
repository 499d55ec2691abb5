"""Several models on the same folds, ranked by the CRPS.

A deviance is in its family's own unit, so it cannot rank families. The continuous ranked probability score is in the
unit of the response, and is lowest on average for the true distribution of an observation, whatever the family.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._core.arrays import Array, Bools
from cfgeo._core.sites import distinct_sites
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.fitting import refit
from cfgeo._formula import response
from cfgeo._geo.coordinates import site_coordinates
from cfgeo._validation.folds import Positions, assign_folds, scored_rows
from cfgeo._validation.refits import predict_folds
from cfgeo.errors import InputError, option, warn

_SAME_PLACE = 1.0  # metres; a table that went through another CRS comes back within this


def compare_fits(
    fits: Mapping[Any, Fitted], design: Mapping[str, Any], level: float, seed: int, client: Any, progress: bool | None
) -> pd.DataFrame:
    """See `cfgeo.compare`. `design` holds its `folds`, `blocks`, `groups` and `last`."""
    first = next(iter(fits.values()))
    shared = _shared_rows(fits)
    scales = _scales(fits, shared)
    fold, labels, description = assign_folds(first, seed=seed, **design)
    fold = fold[shared[first.used]]
    if len(np.unique(fold[fold >= 0])) < len(labels):
        raise InputError("A fold holds none of the rows that all the models share. Use fewer folds.")
    alike = {
        name: fit if fit.used.sum() == shared.sum() else refit(fit, np.flatnonzero(shared))
        for name, fit in fits.items()
    }
    rows = {name: predict_folds(fit, fold, labels, level, seed, client, progress)[0] for name, fit in alike.items()}
    scored = scored_rows([columns["pred"] for columns in rows.values()], fold)

    weights = _weights(alike)[scored]
    weights = weights / weights.sum()
    crps = {name: (columns["crps"] * scales[name])[scored] for name, columns in rows.items()}
    best = min(crps.values(), key=lambda scores: weights @ scores)
    by_sites = not design["blocks"] and design["groups"] is None and isinstance(design["folds"], int | np.integer)
    by_sites &= design["last"] is None
    cluster = (distinct_sites(first.problem.xy[shared[first.used]]).of_row if by_sites else fold)[scored]
    table = {}
    for name, fit in alike.items():
        error = ((fit.problem.y - rows[name]["pred"]) * scales[name])[scored]
        table[name] = {
            "family": fit.family.name,
            "formula": fit.formula.parsed.text,
            "crps": weights @ crps[name],
            "behind": weights @ (crps[name] - best),
            "behind_se": _standard_error(crps[name] - best, weights, cluster),
            "mae": weights @ np.abs(error),
            "rmse": np.sqrt(weights @ error**2),
            "coverage": np.mean(np.abs(rows[name]["pit"][scored] - 0.5) <= level / 2),
        }
    names = pd.Index(list(table), name="model", tupleize_cols=False)
    result = pd.DataFrame(list(table.values()), names).sort_values("crps", kind="stable")
    result.attrs["description"] = f"{description}; {scored.sum():,} rows; {100 * level:g} % intervals"
    return result


def _shared_rows(fits: Mapping[Any, Fitted]) -> Bools:
    """The input rows that every model was fitted to."""
    (name, first), *others = fits.items()
    sites = site_coordinates(first.data.geometry, first.crs)
    for other, fit in others:
        is_same = len(fit.used) == len(first.used)
        if not is_same or (np.abs(site_coordinates(fit.data.geometry, first.crs) - sites) > _SAME_PLACE).any():
            raise InputError(
                f"The models {name!r} and {other!r} were fitted to different rows, or to rows in another order. "
                "Fit them all to one table."
            )
    shared = np.all([fit.used for fit in fits.values()], axis=0)
    if not shared.any():
        raise InputError("No row was used by all the models, so they cannot be compared. Fill in the missing values.")
    if lost := int((np.any([fit.used for fit in fits.values()], axis=0) & ~shared).sum()):
        warn(f"{lost:,} rows were left out of some of the models, and so are left out of all for this comparison.")
    return shared


def _scales(fits: Mapping[Any, Fitted], shared: Bools) -> dict[Any, Array]:
    """What puts each model's response in one unit: the trials, where shares are compared with counts."""
    are_mixed = len({fit.formula.parsed.has_trials for fit in fits.values()}) > 1
    scales = {}
    responses = {}
    for name, fit in fits.items():
        trials = response.trials(fit.formula.parsed, fit.data[shared]) if are_mixed else None
        y = fit.problem.y[shared[fit.used]]
        scales[name] = np.ones(len(y)) if trials is None else trials
        responses[name] = y * scales[name]
    (name, y), *others = responses.items()
    for other, values in others:
        if not np.allclose(y, values, rtol=1e-9, atol=0):
            raise InputError(
                f"The models {name!r} and {other!r} have different responses, {fits[name].formula.response_name} and "
                f"{fits[other].formula.response_name}, so their scores are in different units. In place of a logged "
                "response, fit the response itself with " + option("family", "lognormal") + "."
            )
    return scales


def _weights(fits: Mapping[Any, Fitted]) -> Array:
    """The models' weights if they agree on them, as in `cross_validate`. Otherwise each row counts once."""
    first, *others = (fit.problem.weights for fit in fits.values())
    return first if all(np.allclose(first, other) for other in others) else np.ones(len(first))


def _standard_error(differences: Array, weights: Array, cluster: Positions) -> float:
    """Of the weighted mean. The rows of a cluster were held out together, so they count as one."""
    _, cluster = np.unique(cluster, return_inverse=True)
    sums = np.bincount(cluster, weights * (differences - weights @ differences))
    return float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1))) if len(sums) > 1 else np.nan
