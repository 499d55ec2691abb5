"""The prediction columns, from a fit and plain arrays."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.changes import changes_at, is_in_time
from cfgeo._core.columns import (
    BARE_LINK,
    MEAN_COLUMNS,
    OBS_COLUMNS,
    RATE_COLUMNS,
    SCALE_SD_COLUMNS,
    Breaks,
    check_breaks,
    check_exceed,
    check_level,
    choose_columns,
    column_names,
    needs_covariates,
    needs_time,
)
from cfgeo._core.engine import Fit, check_threads
from cfgeo._core.moments import bounded_sd, rare_cv, response_moments
from cfgeo._core.predictive import Predictive
from cfgeo._core.threads import Pool
from cfgeo._core.types import SITE, Inputs, take_rows

_BLOCK = 16_384  # rows whose columns stay in the cache together
_RARE = 1e-9  # a smaller probability is near the least that a link gives, so its CV comes from its logarithm


def predict(
    fit: Fit,
    xy: Array,
    design: Array | None,
    offset: Array | None,
    *,
    inputs: Inputs | None = None,
    weights: Array | None = None,
    level: float = 0.95,
    breaks: Breaks = None,
    exceed: float | None = None,
    columns: Collection[str] | None = None,
    threads: int | None = None,
) -> dict[str, Array]:
    """Predict at the sites `xy` (metres). A row's values do not depend on the other rows, or on `threads`.

    Without `design` only `FIELD_COLUMNS` are given. `weights` are the trials or prior weights of the new
    observations, and matter to `obs_lower` and `obs_upper` alone. NaN in an input gives NaN in what needs it.
    """
    edges = check_breaks(breaks) or (fit.default_break,)
    offered = column_names(fit, offset is not None, edges, exceed) + [BARE_LINK] * (BARE_LINK in (columns or ()))
    names = choose_columns(offered, design is not None, columns)
    request = _Request(fit, frozenset(names), check_level(level), edges, check_exceed(exceed))
    out = {name: np.empty(len(xy)) for name in names}

    def block(rows: slice) -> None:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            optional = (None if a is None else a[rows] for a in (design, offset, weights))
            values = request.columns(xy[rows], take_rows(inputs or {}, rows), *optional)
        for name in names:
            out[name][rows] = values[name]

    with Pool(check_threads(threads)) as pool:
        pool.blocks(block, len(xy), _BLOCK)
    return out


def expected(fit: Fit, link: Array, link_sd: Array) -> tuple[Array, Array]:
    """`pred` and `pred_sd`: the mean and SD of the response's mean, when the linear predictor is normal.

    The holdout method keeps the paper's plug-in value and delta-method SD (Eq. 12).
    """
    return response_moments(fit.mean_link, link, link_sd, plug_in=fit.estimate.plug_in)


@dataclass(frozen=True)
class _Request:
    """What is asked for; it computes one block of rows."""

    fit: Fit
    names: frozenset[str]
    level: float
    breaks: tuple[float, ...]
    exceed: float | None

    def columns(
        self, xy: Array, inputs: Inputs, design: Array | None, offset: Array | None, weights: Array | None
    ) -> dict[str, Array]:
        estimate = self.fit.estimate
        components, variance = self._field(xy)
        prior = estimate.field.prior_variance(xy)
        changes = changes_at(estimate, xy, inputs, self.breaks, needs_time(self.names))
        out = {"persistent": components.sum(axis=0), "trend": changes.trend}
        components = components + changes.components
        out |= {"field": components.sum(axis=0), "field_sd": np.sqrt(variance + changes.variance)}
        out |= {"large_scale": components[0], "medium_scale": components[1], "small_scale": components[-1]}
        out["prior_share"] = np.minimum((variance + changes.variance) / (prior + changes.prior), 1)
        if not self.names.isdisjoint(SCALE_SD_COLUMNS):
            sds = np.sqrt(estimate.field.component_variances(xy, variance, self.breaks) + changes.component_variances)
            out |= dict(zip(SCALE_SD_COLUMNS, (sds[0], sds[1], sds[-1]), strict=True))
        for term in estimate.terms:
            if not self.names.isdisjoint(term.layer_names):
                out |= term.layers(xy, estimate.beta, estimate.cov)
        field_alone = design is None or not needs_covariates(self.names)
        wanted = [
            term
            for term in estimate.terms
            if not is_in_time(term) and (not field_alone or (term.name == SITE and "site_effect" in self.names))
        ]
        effects = {term.name: term.evaluate(xy, inputs) for term in wanted}
        if SITE in effects:
            out["site_effect"] = np.where(np.isnan(variance), np.nan, effects[SITE].value)
        if design is None or field_alone:
            return out
        design = np.ascontiguousarray(design, dtype=np.float64)
        bare = np.einsum("ij,j->i", design, estimate.beta) + out["field"]  # BLAS would round rows unevenly
        bare += changes.trend
        own = changes.variance + changes.trend_variance
        carried = np.ones(len(xy))
        for effect in reversed(effects.values()):
            bare += effect.value
            own += carried * effect.variance
            carried *= effect.carried
        sd = np.sqrt(own + estimate.field.link_variance(variance, design, estimate.cov, carried, prior))
        bare[~np.isfinite(bare)] = np.nan
        sd[np.isnan(bare)] = np.nan
        link = bare if offset is None else np.where(offset == np.inf, np.nan, bare + offset)
        out |= {"link": link, "link_sd": sd, BARE_LINK: bare} | self._mean(link, sd)
        of_rate = bare
        exposure: Array | float = 1.0
        if offset is not None and not estimate.family.is_proportional:
            of_rate = link
            exposure = np.where(offset > -np.inf, np.exp(offset), np.nan)
        if not self.names.isdisjoint(RATE_COLUMNS):
            rates = (expected(self.fit, of_rate, sd)[0], *self._limits(of_rate, sd))
            out |= {name: values / exposure for name, values in zip(RATE_COLUMNS, rates, strict=True)}
        if not self.names.isdisjoint(OBS_COLUMNS):
            predictive = Predictive(self.fit.observations, link, np.sqrt(sd**2 + self.fit.left_out_variance), weights)
            out["obs_lower"], out["obs_upper"] = predictive.quantiles([(1 - self.level) / 2, (1 + self.level) / 2])
        if "p_exceed" in self.names:
            out["p_exceed"] = self._exceedance(of_rate, sd, exposure)
        return out

    def _field(self, xy: Array) -> tuple[Array, Array]:
        field = self.fit.estimate.field
        xy = np.require(xy, np.float64, ["C", "W"])
        known = np.isfinite(xy[:, 0] + xy[:, 1])
        if known.all():
            return field.evaluate(xy, self.breaks)
        components = np.full((len(self.breaks) + 1, len(xy)), np.nan)
        variance = np.full(len(xy), np.nan)
        if known.any():
            components[:, known], variance[known] = field.evaluate(xy[known], self.breaks)
        return components, variance

    def _mean(self, link: Array, sd: Array) -> dict[str, Array]:
        if self.names.isdisjoint(MEAN_COLUMNS):
            return {}
        function = self.fit.mean_link
        pred, pred_sd = expected(self.fit, link, sd)
        out = {"pred": pred, "pred_sd": pred_sd, "pred_cv": pred_sd / pred}
        out["pred_lower"], out["pred_upper"] = self._limits(link, sd)
        if function.log_inverse is not None and (rare := pred < _RARE).any():
            out["pred_cv"][rare] = rare_cv(function, link[rare], sd[rare], plug_in=self.fit.estimate.plug_in)
        if function.name != "identity" and (unexposed := link == -np.inf).any():
            for name in ("pred", "pred_sd", "pred_lower", "pred_upper"):
                out[name][unexposed] = 0.0
        out["pred_cv"][np.isinf(out["pred_cv"])] = np.nan
        return out

    def _limits(self, link: Array, sd: Array) -> tuple[Array, Array]:
        function = self.fit.mean_link
        half = special.ndtri((1 + self.level) / 2) * bounded_sd(function, sd)
        return function.inverse(link - half), function.inverse(link + half)

    def _exceedance(self, link: Array, sd: Array, exposure: Array | float) -> Array:
        family = self.fit.estimate.family
        threshold = np.asarray(self.exceed) * exposure
        if not family.is_linear:
            threshold = np.clip(threshold, 0, family.mean_range[1])
        return special.ndtr((link - self.fit.mean_link.forward(threshold)) / bounded_sd(family.link, sd))
