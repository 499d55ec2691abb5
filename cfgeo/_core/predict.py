"""The prediction columns, from a fit and plain arrays."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.engine import Fit, check_threads
from cfgeo._core.moments import bounded_sd, response_moments
from cfgeo._core.predictive import Predictive
from cfgeo._core.threads import Pool
from cfgeo._core.types import Inputs, take_rows
from cfgeo.errors import InputError

FIELD_COLUMNS = ("field", "field_sd", "large_scale", "medium_scale", "small_scale")

Breaks = Sequence[float] | float | None

_MEAN_COLUMNS = ("pred", "pred_sd", "pred_cv", "pred_lower", "pred_upper")
_OBS_COLUMNS = ("obs_lower", "obs_upper")
_BLOCK = 16_384  # rows whose columns stay in the cache together


def column_names(has_offset: bool, breaks: Breaks = None, exceed: float | None = None) -> list[str]:
    """The columns that `predict` gives, in order.

    >>> column_names(False, [1000, 5000], 2.0)[-4:]
    ['large_scale', 'medium_scale', 'small_scale', 'p_exceed']
    """
    absent = {"rate": not has_offset, "medium_scale": len(check_breaks(breaks)) < 2, "p_exceed": exceed is None}
    names = (*_MEAN_COLUMNS, *_OBS_COLUMNS, "rate", "link", "link_sd", *FIELD_COLUMNS, "p_exceed")
    return [name for name in names if not absent.get(name)]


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
    names = _choose(column_names(offset is not None, edges, exceed), design is not None, columns)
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

    The holdout method keeps the paper's plug-in value and delta-method SD (Eq. 12). So does a fit with no scale
    accepted: it is the plain GLM, whose link already gives the mean.
    """
    plug_in = fit.options.method == "holdout" or not fit.estimate.scales.accepted.any()
    return response_moments(fit.estimate.family.link, link, link_sd, plug_in=plug_in)


def check_level(level: float) -> float:
    """Refuse a level that is not a probability."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95 for 95 % intervals, not {level!r}.")
    return float(level)


def check_breaks(breaks: Breaks) -> tuple[float, ...]:
    """The breaks in descending order; none for None."""
    if breaks is None:
        return ()
    try:
        edges = np.atleast_1d(np.asarray(breaks, dtype=float))
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.shape not in ((1,), (2,)) or not (np.isfinite(edges) & (edges > 0)).all() or len(set(edges)) < len(edges):
        raise InputError(
            f"breaks must be one or two different bandwidths in metres, such as [10_000] or [2_000, 10_000], "
            f"not {breaks!r}."
        )
    return tuple(sorted(edges.tolist(), reverse=True))


def check_exceed(exceed: float | None) -> float | None:
    """Refuse a threshold that is not one finite number."""
    if exceed is not None and (not isinstance(exceed, Real) or isinstance(exceed, bool) or not np.isfinite(exceed)):
        raise InputError(f"exceed must be one finite number, a threshold for the mean or the rate, not {exceed!r}.")
    return None if exceed is None else float(exceed)


def _choose(names: list[str], has_design: bool, columns: Collection[str] | None) -> list[str]:
    if not has_design:
        names = [name for name in names if name in FIELD_COLUMNS]
    if columns is None:
        return names
    if unknown := [name for name in columns if name not in names]:
        raise InputError(
            f"There is no layer {unknown[0]!r} here. Choose from: {', '.join(names)}. "
            "('rate' needs an offset, 'medium_scale' two breaks, and 'p_exceed' exceed=.)"
        )
    return [name for name in names if name in columns]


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
        out = {"field": components.sum(axis=0), "field_sd": np.sqrt(variance)}
        out |= {"large_scale": components[0], "medium_scale": components[1], "small_scale": components[-1]}
        if design is None or self.names.issubset(FIELD_COLUMNS):
            return out
        design = np.ascontiguousarray(design, dtype=np.float64)
        bare = np.einsum("ij,j->i", design, estimate.beta) + out["field"]  # BLAS would round rows unevenly
        own = np.zeros(len(xy))
        carried = np.ones(len(xy))
        for term in reversed(estimate.terms):
            effect = term.evaluate(xy, inputs)
            bare += effect.value
            own += carried * effect.variance
            carried *= effect.carried
        sd = np.sqrt(own + estimate.field.link_variance(variance, design, estimate.cov, carried))
        bare[~np.isfinite(bare)] = np.nan
        sd[np.isnan(bare)] = np.nan
        link = bare if offset is None else np.where(offset == np.inf, np.nan, bare + offset)
        out |= {"link": link, "link_sd": sd} | self._mean(link, sd)
        if "rate" in self.names:
            out["rate"] = expected(self.fit, bare, sd)[0]
        if not self.names.isdisjoint(_OBS_COLUMNS):
            predictive = Predictive(self.fit.observations, link, sd, weights)
            out["obs_lower"], out["obs_upper"] = predictive.quantiles([(1 - self.level) / 2, (1 + self.level) / 2])
        if "p_exceed" in self.names:
            out["p_exceed"] = self._exceedance(bare, sd)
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
        if self.names.isdisjoint(_MEAN_COLUMNS):
            return {}
        function = self.fit.estimate.family.link
        pred, pred_sd = expected(self.fit, link, sd)
        half = special.ndtri((1 + self.level) / 2) * bounded_sd(function, sd)
        out = {"pred": pred, "pred_sd": pred_sd, "pred_cv": pred_sd / pred}
        out |= {"pred_lower": function.inverse(link - half), "pred_upper": function.inverse(link + half)}
        if function.name != "identity" and (unexposed := link == -np.inf).any():
            for name in ("pred", "pred_sd", "pred_lower", "pred_upper"):
                out[name][unexposed] = 0.0
        out["pred_cv"][np.isinf(out["pred_cv"])] = np.nan
        return out

    def _exceedance(self, link: Array, sd: Array) -> Array:
        family = self.fit.estimate.family
        threshold = np.asarray(self.exceed)
        if not family.is_linear:
            threshold = np.clip(threshold, 0, family.mean_range[1])
        return special.ndtr((link - family.link.forward(threshold)) / bounded_sd(family.link, sd))
