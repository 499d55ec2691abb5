"""A hurdle's prediction columns, from those of its two parts."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.columns import (
    BARE_LINK,
    MEAN_COLUMNS,
    OBS_COLUMNS,
    ON_REQUEST,
    RATE_COLUMNS,
    check_breaks,
    check_level,
    needs_covariates,
    needs_time,
)
from cfgeo._core.families import Family
from cfgeo._core.hurdle import HurdleMean, HurdlePredictive, PartMean
from cfgeo._core.threads import Pool
from cfgeo._fit.fitted import Fitted, of_each_part
from cfgeo._fit.hurdle import AMOUNT, PRESENCE
from cfgeo._predict import doubts
from cfgeo._predict.layer_names import Layers
from cfgeo._predict.predictor import ZERO_WITHOUT_EXPOSURE, Predictor

_BLOCK = 16_384  # rows whose columns stay in the cache together
_OF_EACH_PART = (BARE_LINK, "link", "link_sd", "pred")  # what the columns that need covariates are made from
_OF_TERMS = "coef_"  # how the layers of varying slopes start, which cannot be joined

Columns = dict[str, Array]


def predictor_of(fitted: Fitted) -> Predictor:
    """The predictor of any model."""
    if not fitted.parts:
        return Predictor.of(fitted)
    presence = Predictor.of(fitted.parts[PRESENCE])
    return HurdlePredictor(
        fitted.fit,
        fitted.formula,
        fitted.crs,
        fitted.bounds,
        fitted.weights_column,
        fitted.response_range,
        presence.usual_error,
        time=fitted.time,
        unit=fitted.rate_unit,
        family=fitted.family,
        presence=presence,
        amount=AmountPredictor.of(fitted.parts[AMOUNT]),
    )


class AmountPredictor(Predictor):
    """It leaves warnings of places and times to the presence, which saw every row: zeros are data too."""

    def warn_of_places(self, xy: Array, field_sd: Array, labels: pd.Index | None) -> None:
        pass

    def warn_of_times(self, times: Array, labels: pd.Index | None) -> None:
        pass


@dataclass(frozen=True, kw_only=True)
class HurdlePredictor(Predictor):
    """The field, its components and the site effects are the parts' own, weighted by their effect on the log mean."""

    family: Family
    presence: Predictor
    amount: Predictor

    def plain(
        self,
        xy: Array,
        table: pd.DataFrame | None,
        *,
        level: float = 0.95,
        breaks: Sequence[float] | None = None,
        exceed: float | None = None,
        columns: Sequence[str] | None = None,
        threads: int | None = None,
        weights: Array | None = None,
        **keywords: Any,
    ) -> Columns:
        level = check_level(level)
        names = self.layer_names(columns, breaks, exceed)
        edges = check_breaks(breaks) or (self.fit.default_break,)
        of_place = [name for name in names if not needs_covariates([name])]
        of_mean = [name for name in names if name not in (*of_place, PRESENCE)]
        if table is not None and needs_time(names):
            table = self.typed(table)
        parts = []
        for part, needs_rows in zip(self._parts, (of_mean or PRESENCE in names, of_mean), strict=True):
            own = [name for name in of_place if name in part.offered(edges, None)]
            own += _OF_EACH_PART if needs_rows else ()
            parts.append(part(xy, table, breaks=edges, columns=own, threads=threads, **keywords))
        values = {name: self._of_place(name, xy, parts) for name in of_place}
        if PRESENCE in names:
            values[PRESENCE] = parts[0]["pred"]
        if of_mean:
            assert table is not None
            request = _Request(self, frozenset(of_mean), level, exceed)
            values |= request.in_blocks(parts[0], parts[1], self._observation_weights(table, weights), threads)
        return {name: values[name] for name in names}

    def offered(self, breaks: Sequence[float] | None, exceed: float | None) -> list[str]:
        names = [name for name in self.amount.offered(breaks, exceed) if not name.startswith(_OF_TERMS)]
        usual = [name for name in names if name not in ON_REQUEST]
        if self.fit.has_site_effects and "site_effect" not in usual:
            usual.append("site_effect")
        return self.unit.among([*usual, PRESENCE, AMOUNT, *(name for name in names if name in ON_REQUEST)])

    def layer_names(self, layers: Layers, breaks: Sequence[float] | None, exceed: float | None) -> list[str]:
        of_parts = {name for part in self._parts for name in part.offered(breaks, exceed) if name.startswith(_OF_TERMS)}
        for name in np.ravel(np.array(layers, dtype=object)):
            if str(name) in of_parts:
                raise of_each_part(f"The layer {name}")
        return super().layer_names(layers, breaks, exceed)

    def warn_if_outside(self, table: pd.DataFrame, labels: pd.Index | None) -> None:
        for part in self._parts:
            part.warn_if_outside(table, labels)

    def warn_if_impossible(self, exceed: float | None, is_total: bool = False) -> None:
        with self.notices.kept():
            seen = None if is_total else self.response_range
            doubts.warn_if_impossible(exceed, self.family, self.formula, seen, self.unit)

    def warn_of_places(self, xy: Array, field_sd: Array, labels: pd.Index | None) -> None:
        """`field_sd` is the presence's."""
        self._parts[0].warn_of_places(xy, field_sd, labels)

    @property
    def bandwidths(self) -> Array:
        return np.concatenate([part.bandwidths for part in self._parts])

    @property
    def _parts(self) -> list[Predictor]:
        return [replace(part, notices=self.notices) for part in (self.presence, self.amount)]

    def _of_place(self, name: str, xy: Array, parts: list[Columns]) -> Array:
        shares = np.array(self.fit.elasticities)  # type: ignore[attr-defined]
        if name == "prior_share":
            priors = (part.fit.estimate.field.prior_variance(np.nan_to_num(xy)) for part in self._parts)
            totals = shares[:, None] ** 2 * [np.broadcast_to(prior, len(xy)) for prior in priors]
            shares = totals / totals.sum(axis=0)
        terms = [share * part[name] for share, part in zip(shares, parts, strict=True) if name in part]
        return np.hypot(*terms) if name.endswith("_sd") else np.sum(terms, axis=0)


@dataclass(frozen=True)
class _Request:
    """The columns that need covariates."""

    predictor: HurdlePredictor
    names: Collection[str]
    level: float
    exceed: float | None

    def in_blocks(self, presence: Columns, amount: Columns, weights: Array | None, threads: int | None) -> Columns:
        count = len(amount["link"])
        out = {name: np.empty(count) for name in self.names}

        def block(rows: slice) -> None:
            parts = ({name: part[name][rows] for name in _OF_EACH_PART} for part in (presence, amount))
            with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                values = self._columns(next(parts), next(parts), None if weights is None else weights[rows])
            for name in self.names:
                out[name][rows] = values[name]

        with Pool(threads) as pool:
            pool.blocks(block, count, _BLOCK)
        return out

    def _columns(self, presence: Columns, amount: Columns, weights: Array | None) -> Columns:
        fit = self.predictor.amount.fit
        mean = HurdleMean(
            PartMean(self.predictor.presence.fit.mean_link, presence["link"], presence["link_sd"]),
            PartMean(fit.mean_link, amount["link"], amount["link_sd"]),
        )
        out = {AMOUNT: amount["pred"]}
        tails = [(1 - self.level) / 2, (1 + self.level) / 2]
        if self._wants("link", "link_sd"):
            out["link"], out["link_sd"] = mean.log_moments()
        if self._wants(*MEAN_COLUMNS):
            out["pred"], out["pred_sd"] = mean.moments()
            out["pred_cv"] = out["pred_sd"] / out["pred"]
            out["pred_lower"], out["pred_upper"] = (np.exp(mean.log_quantile(z)) for z in special.ndtri(tails))
        if self._wants(*OBS_COLUMNS):
            predictive = HurdlePredictive.of(mean, fit.observations, weights, fit.left_out_variance)
            out["obs_lower"], out["obs_upper"] = predictive.quantiles(tails)
        if self._wants(*RATE_COLUMNS, "p_exceed"):
            out |= self._of_rate(mean, amount[BARE_LINK])
        unexposed = (presence["pred"] == 0) | (amount["pred"] == 0)
        emptied = dict.fromkeys(ZERO_WITHOUT_EXPOSURE, 0.0) | {"link": -np.inf, "pred_cv": np.nan}
        return out | {name: np.where(unexposed, emptied[name], out[name]) for name in emptied.keys() & out.keys()}

    def _of_rate(self, mean: HurdleMean, bare_link: Array) -> Columns:
        """The rate is the mean over the amount's exposure."""
        offset = np.where(mean.amount.link > -np.inf, mean.amount.link - bare_link, np.nan)
        if self.predictor.amount.fit.estimate.family.is_proportional:  # it then needs no offset
            mean = replace(mean, amount=replace(mean.amount, link=bare_link))
            offset = np.zeros(len(offset))
        out = {"rate": mean.moments()[0] * np.exp(-offset)}
        for name, tail in (("rate_lower", (1 - self.level) / 2), ("rate_upper", (1 + self.level) / 2)):
            if self._wants(name):
                out[name] = np.exp(mean.log_quantile(special.ndtri(tail)) - offset)
        if self.exceed is not None and self._wants("p_exceed"):
            out["p_exceed"] = mean.exceedance(np.log(max(self.exceed, 0.0)) + offset)
        return out

    def _wants(self, *names: str) -> bool:
        return any(name in self.names for name in names)
