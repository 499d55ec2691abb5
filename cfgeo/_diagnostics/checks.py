"""The tests of `Model.check()`.

A test of the residuals warns only of an effect that is both large enough to matter and beyond chance, so it is quiet
on small data and does not cry wolf on a million rows.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array
from cfgeo._core.engine import IF_UNFINISHED
from cfgeo._core.families import Noise
from cfgeo._core.glm import inverse
from cfgeo._core.predictive import Predictive
from cfgeo._core.sites import Sites, distinct_sites, typical_spacing
from cfgeo._diagnostics.out_of_fold import PredictedRows, out_of_fold_positions, predicted_rows
from cfgeo._diagnostics.serial import temporal_correlation, time_to_check
from cfgeo._diagnostics.tails import outliers, tails
from cfgeo._diagnostics.verdicts import Check, Verdict, judged, of_parts
from cfgeo._fit.fitted import Fitted
from cfgeo._time.axis import TimeAxis
from cfgeo.errors import either, option, some

MAX_ROWS = 50_000  # a sample of this size already shows any effect that is large enough to matter

_CHANCE = 3.0  # standard errors: a sound model fails a test about once in 700 times
_NEIGHBOURS = 4  # of each site, for Moran's I: those that share a side, on a grid
_STRETCHES = 50  # that make up a sample of neighbouring rows; enough to spread over the map
_HALVING = 1.99  # a ratio of bandwidths: 2, less rounding
_OF_RESIDUALS = ("overdispersion", "excess_zeros", "spatial_correlation", "outliers", "tails")
_TINY = 1e-12  # keeps the inflation of exactly collinear columns finite

# The least effects that matter.
_EXCESS_VARIANCE = 0.2  # SDs are then a tenth too small
_EXCESS_ZEROS = 0.02  # of the rows
_MORAN = 0.1
_INFLATION = 10.0  # the usual rule of thumb
_LAST_GAIN = 0.02  # of the validated loss
_CHANCE_GAIN = 10  # rows' worth of loss, which a scale can gain by chance on small data


def run_checks(fitted: Fitted) -> Check:
    """A verdict from each test."""
    time = time_to_check(fitted)
    if fitted.parts:
        return of_parts({name: _of_one_part(part, time) for name, part in fitted.parts.items()})
    return _of_one_part(fitted, time)


def _of_one_part(fitted: Fitted, time: TimeAxis | None) -> Check:
    positions = out_of_fold_positions(fitted)
    sites = distinct_sites(fitted.problem.xy)
    positions = np.sort(np.random.default_rng(0).permutation(positions)[:MAX_ROWS])
    rows = predicted_rows(fitted, positions)
    if fitted.fit.estimate.weighting == "background":
        reason = "Background points are not observations, so they have no residuals."
        of_residuals = [Verdict(name, "skipped", reason) for name in _OF_RESIDUALS]
    else:
        of_residuals = [_overdispersion(rows), _excess_zeros(rows), _spatial_correlation(fitted, sites)]
        of_residuals += _of_tails(fitted, positions, rows)
    of_time = [] if time is None else [temporal_correlation(fitted, time, sites, _stretches(sites))]
    of_fit = [_collinearity(fitted), _finest(fitted, sites)]
    return Check((*of_residuals[:3], *of_time, *of_fit, *of_residuals[3:], _convergence(fitted)))


def _of_tails(fitted: Fitted, positions: NDArray[np.int64], rows: PredictedRows) -> list[Verdict]:
    if fitted.fit.support == "binary":
        return [Verdict(name, "skipped", "A response of 0s and 1s has no tails.") for name in ("outliers", "tails")]
    residuals = rows.quantile_residuals(0)
    return [outliers(fitted, residuals), tails(fitted, positions, residuals)]


def _convergence(fitted: Fitted) -> Verdict:
    unfinished = fitted.fit.estimate.unfinished
    finding = (
        f"The fit stopped early: {' and '.join(unfinished)}." if unfinished else "No iteration stopped at its cap."
    )
    return judged("convergence", len(unfinished), 0, finding, IF_UNFINISHED)


def _overdispersion(rows: PredictedRows) -> Verdict:
    """The spread of the quantile residuals under the family alone, without any site effects or extra noise."""
    observations = rows.fit.observations
    family = rows.fit.estimate.family
    if family.has_dispersion:
        return Verdict("overdispersion", "skipped", f"The {family.name} family estimates its own dispersion.")
    if observations.support == "binary":
        return Verdict("overdispersion", "skipped", "A response of 0s and 1s cannot be overdispersed.")
    own = rows.fit.site_variance
    if own and family.link_name == "log":
        rows = replace(rows, link=rows.link + own / 2)
    rows = replace(rows, sd=np.sqrt(np.maximum(rows.sd**2 - own, 0)))
    ratio = float(np.mean(rows.quantile_residuals(0, replace(observations, noise=Noise())) ** 2))
    names = family.if_overdispersed
    better = either("family=" + " or ".join(map(repr, names)), "--family " + " or ".join(names))
    if own:
        advice = (
            "It is taken for each site's own lasting risk, and mapped as such. If it is passing noise, use "
            + better
            + "."
        )
    else:
        advice = "The intervals allow for it, but " + better + " describes such data better."
    return judged(
        "overdispersion",
        ratio,
        1 + max(_EXCESS_VARIANCE, _CHANCE * np.sqrt(2 / len(rows.y))),
        f"The quantile residuals have {ratio:.2f} times the variance that the {family.name} family allows.",
        advice + " Look for outliers and missing covariates too.",
    )


def _excess_zeros(rows: PredictedRows) -> Verdict:
    family = rows.fit.estimate.family
    zeros = int((rows.y == 0).sum())
    if rows.fit.observations.support == "binary":
        return Verdict("excess_zeros", "skipped", "A response of 0s and 1s cannot have excess zeros.")
    if family.invalid(np.zeros(1)).rows.any() or (rows.y < 0).any():
        return Verdict("excess_zeros", "skipped", "Zero is not a special value of this response.")
    chance = Predictive(rows.fit.observations, rows.link, rows.sd, rows.weights).zero_probability()
    expected = chance.sum()
    sd = np.sqrt((chance * (1 - chance)).sum() + 1)
    return judged(
        "excess_zeros",
        (zeros - expected) / len(chance),
        max(_EXCESS_ZEROS, _CHANCE * sd / len(chance)),
        f"{zeros:,} of {len(chance):,} out-of-fold rows are zero, where the model expects {expected:,.0f}.",
        "Leave out the rows that could only be zero (sea, no population), or add the exposure as an offset. "
        + (
            "Otherwise try " + option("family", family.if_many_zeros) + ", or "
            if family.if_many_zeros
            else "Otherwise "
        )
        + (
            "try " + option("family", family.hurdle) + "."
            if family.hurdle
            else "fit the presence and the positives as two models."
        ),
    )


def _spatial_correlation(fitted: Fitted, sites: Sites) -> Verdict:
    """Moran's I of each site's mean quantile residual with those of its nearest neighbours."""
    from scipy.spatial import KDTree

    chosen = _stretches(sites)
    present, site, count = np.unique(sites.of_row[chosen], return_inverse=True, return_counts=True)
    if len(present) <= 2 * _NEIGHBOURS:
        return Verdict("spatial_correlation", "skipped", "There are too few distinct sites to tell.")
    z = np.bincount(site, predicted_rows(fitted, chosen).quantile_residuals(0)) / count
    z -= z.mean()
    neighbours = KDTree(sites.xy[present]).query(sites.xy[present], _NEIGHBOURS + 1)[1][:, 1:]
    moran = z @ z[neighbours].mean(axis=1) / (z @ z)
    other = option("method", "crossfit") if fitted.fit.options.method == "holdout" else "a larger decay"
    return judged(
        "spatial_correlation",
        moran,
        max(_MORAN, _CHANCE * np.sqrt(2 / (_NEIGHBOURS * len(z)))),
        f"Moran's I of the residuals, over each site's {_NEIGHBOURS} nearest neighbours, is {moran:.2f}.",
        either("Map model.residuals()", "Map the layer of residuals")
        + " and add the covariate that the pattern suggests: a smooth field cannot follow roads, borders or survey "
        "batches. Merge near-duplicate rows, or try " + other + ". Intervals may be too narrow.",
    )


def _stretches(sites: Sites) -> NDArray[np.int64]:
    """Every row, or on large data stretches of the Z-order curve, in which rows keep their neighbours."""
    if len(sites.order) <= MAX_ROWS:
        return sites.order.astype(np.int64)
    starts = np.linspace(0, len(sites.order) - MAX_ROWS // _STRETCHES, _STRETCHES).astype(int)
    return sites.order[(starts[:, None] + np.arange(MAX_ROWS // _STRETCHES)).ravel()].astype(np.int64)


def _collinearity(fitted: Fitted) -> Verdict:
    """Variance inflation by terms of other variables: `x` beside `I(x^2)` or `x:z` is collinear by design."""
    design = fitted.problem.design
    variables = fitted.formula.variables_by_column
    varying = np.flatnonzero(fitted.problem.fixed & (np.ptp(design, axis=0) > 0))
    inflation = _inflation(design[:, varying], [variables[j] for j in varying]) if len(varying) > 1 else np.empty(0)
    if np.isnan(inflation).all():
        return Verdict("collinearity", "skipped", "The formula has no two separate covariates.")
    order = np.argsort(-inflation)
    names = [fitted.formula.term_names[varying[j]] for j in order]
    high = [name for name, value in zip(names, inflation[order], strict=True) if value > _INFLATION]
    return judged(
        "collinearity",
        inflation[order[0]],
        _INFLATION,
        f"The largest variance inflation factor is {inflation[order[0]]:,.1f}, for {names[0]}.",
        f"Drop or combine some of {some(high)} before reading their coefficients. Predictions are little affected.",
    )


def _inflation(design: Array, variables: list[frozenset[str]]) -> Array:
    """`1 / (1 - R**2)` of each column on those that share no variable with it; NaN if there are none."""
    correlation = np.atleast_2d(np.corrcoef(design.T))
    inflation = np.full(len(variables), np.nan)
    for group in set(variables):
        own = [j for j, used in enumerate(variables) if used == group]
        if others := [j for j, used in enumerate(variables) if not used & group]:
            between = correlation[np.ix_(others, own)]
            explained = (between * (inverse(correlation[np.ix_(others, others)]) @ between)).sum(axis=0)
            inflation[own] = 1 / np.maximum(1 - explained, _TINY)
    return inflation


def _finest(fitted: Fitted, sites: Sites) -> Verdict:
    """The share of the validated loss that the last halving of the bandwidth removed."""
    table = fitted.fit.estimate.scales
    if not table.accepted.any():
        return Verdict("finest_scale", "skipped", "No scale was accepted, so there is no evidence of a field.")
    if not table.accepted[-1] and table.bandwidth[-1] > typical_spacing(sites):
        return Verdict(
            "finest_scale", "ok", "Finer scales had stopped helping while still wider than the site spacing."
        )
    losses = np.append(fitted.fit.estimate.glm_loss, table.loss)
    before = losses[np.argmax(table.bandwidth < _HALVING * table.bandwidth[-1])]
    gain = max(1 - losses[-1] / before, 0.0)
    return judged(
        "finest_scale",
        gain,
        max(_LAST_GAIN, _CHANCE_GAIN / len(out_of_fold_positions(fitted))),
        f"The last halving of the bandwidth, to {float(f'{table.bandwidth[-1]:.3g}'):,g} m, cut the validated loss by "
        f"{100 * gain:.1f} %.",
        "The field has detail finer than the sites are spaced. Use smaller cells or denser samples if you can, add "
        "covariates that vary at that scale, and do not read the map between sites in fine detail.",
    )
