"""The difference of the linear predictor between two times, and its error from joint draws.

Most of a prediction's error is the same at both times and cancels, so the two SDs say little of their difference.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from cfgeo._core import engine
from cfgeo._core.arrays import Array
from cfgeo._core.columns import check_level
from cfgeo._core.hurdle import HurdleMean, PartMean
from cfgeo._fit.fitted import Fitted
from cfgeo._predict.dated_rows import changing_in_training
from cfgeo._predict.factors import Factor, Product
from cfgeo._predict.hurdle import predictor_of
from cfgeo._predict.panel import following_time
from cfgeo._predict.predictor import Predictor, Unseen
from cfgeo._predict.times import asked_times, is_one_time
from cfgeo._report.tables import output_metadata
from cfgeo._time.timeline import Timeline
from cfgeo.errors import InputError, option

COLUMNS = ["change", "change_sd", "change_lower", "change_upper", "p_increase"]

_DRAWS = (100, 100_000)  # the fewest and the most; 100 give the SD to 7 %, and the default to 4 %
_LEAST_BATCH = 100_000  # places that share their solves, which pass over the fitted rows too

Advance = Callable[[float], object]


@dataclass(frozen=True, eq=False)
class Contrast:
    """One request for changes. It serves any number of batches of places."""

    fitted: Fitted
    timeline: Timeline  # the start and the end
    level: float
    draws: int
    seed: int
    predictor: Predictor  # for its warnings, which it gives once
    cancelling: list[str]  # the variables that need not be given

    @classmethod
    def of(cls, fitted: Fitted, start: Any, end: Any, level: float, draws: int, seed: int) -> Self:
        if not all(time is not None and is_one_time(time) for time in (start, end)):
            raise InputError("A change runs from one time to another. Give a single time for each.")
        floats = np.concatenate([asked_times(fitted, time) for time in (start, end)])
        assert fitted.time is not None
        timeline = Timeline(fitted.time, floats)
        if floats[0] >= floats[1]:
            raise InputError(
                "A change runs from an earlier time to a later one, not from {} to {}.".format(*timeline.labels)
            )
        if not isinstance(draws, Integral) or not _DRAWS[0] <= draws <= _DRAWS[1]:
            raise InputError(
                option("draws") + f" must be a whole number from {_DRAWS[0]} to {_DRAWS[1]:,}, not {draws!r}."
            )
        settings = (check_level(level), int(draws), engine.check_seed(seed))
        contrast = cls(fitted, timeline, *settings, predictor_of(fitted), _cancelling(fitted))
        contrast.predictor.warn_of_times(floats, None)
        return contrast

    @property
    def batch(self) -> int:
        """The number of places to take at once."""
        return max(_LEAST_BATCH, len(self.fitted.problem.y) // 2)

    @property
    def metadata(self) -> dict[str, str]:
        start, end = self.timeline.titles
        return output_metadata(self.fitted, self.level, None, None) | {"start": start, "end": end}

    def columns(
        self, xy: Array, pairs: pd.DataFrame, labels: pd.Index | None, unseen: Unseen, advance: Advance
    ) -> dict[str, Array]:
        """`pairs` has the rows of the sites `xy` at the start, and then at the end. `advance` counts places."""
        both = np.vstack([xy, xy])
        given = self._completed(pairs)
        product = Product.of(self.fitted, both, given, unseen, offsets=self._offsets)
        link = _link(product)
        change = link[len(xy) :] - link[: len(xy)]
        known = np.isfinite(change)
        sd = np.full(len(xy), np.nan)
        if known.any():
            twice = np.tile(known, 2)
            self.predictor.warn_if_outside(given[twice], None if labels is None else labels.append(labels)[twice])
            self.predictor.warn_of_places(
                xy[known], product.field_sd[len(xy) :][known], None if labels is None else labels[known]
            )
            sd[known] = self._sd(product.take(twice), lambda share: advance(share * len(xy)))
        change[~known] = np.nan
        half = special.ndtri((1 + self.level) / 2) * sd
        return dict(zip(COLUMNS, (change, sd, change - half, change + half, special.ndtr(change / sd)), strict=True))

    def _completed(self, pairs: pd.DataFrame) -> pd.DataFrame:
        """Any value will do for a variable that cancels, so take a fitted row's."""
        table = self.fitted.term_rows[0]
        lacking = [name for name in self.cancelling if name not in pairs.columns]
        first = np.zeros(len(pairs), np.intp)
        return pairs.assign(**{name: table[name].array.take(first) if name in table else np.nan for name in lacking})

    def _offsets(self, part: Fitted, offset: Array | None) -> Array | None:
        """A change is in the risk, not in the exposure. Where a hurdle's mean depends on that, it stays as at first."""
        if offset is None or not self.fitted.parts or part.family.is_proportional:
            return None
        return np.tile(offset[: len(offset) // 2], 2)

    def _sd(self, product: Product, advance: Advance) -> Array:
        count = len(product.field_sd) // 2
        total, squares = np.zeros((2, count))
        done = 0
        with closing(product.errors(self.seed, self.draws)) as source:
            while done < self.draws:
                errors = [one[:, : self.draws - done] for one in next(source)]
                links = errors[0] if len(errors) == 1 else np.log(product.mean(errors))
                differences = links[count:] - links[:count]
                total += differences.sum(axis=1)
                squares += np.square(differences).sum(axis=1)
                done += links.shape[1]
                advance(links.shape[1] / self.draws)
        return np.sqrt((squares - total**2 / done) / (done - 1))


def _link(product: Product) -> Array:
    """That of a hurdle is the log of its mean."""

    def mean(factor: Factor) -> PartMean:
        return PartMean(factor.fitted.fit.mean_link, factor.columns["link"], factor.columns["link_sd"])

    if len(product.factors) == 1:
        return product.factors[0].columns["link"]
    with np.errstate(invalid="ignore", divide="ignore"):
        return HurdleMean(*map(mean, product.factors)).log_moments()[0]


def _cancelling(fitted: Fitted) -> list[str]:
    """Offsets, and variables that are not known to change and share no term with another. A hurdle's do not add up."""
    formula = fitted.formula
    parsed = formula.parsed
    assert fitted.time is not None
    if fitted.parts:
        presence, amount = fitted.factors
        needed = presence.formula.variables + amount.formula.parsed.term_variables
        return [
            name for name in amount.formula.offset_variables if name not in needed and amount.family.is_proportional
        ]
    of_groups = [(*term.keys, *filter(None, [term.slope])) for term in parsed.groups]
    together = [*formula.variables_by_column, *({name for one in term for name in one.variables} for term in of_groups)]
    shared = {fitted.time.column}.union(*(names for names in together if len(names) > 1))
    alone = [name for name in parsed.term_variables if name not in shared]
    changing = changing_in_training(fitted, alone).union(following_time(fitted, alone))
    exposures = [name for name in parsed.offset_variables if name not in (*parsed.term_variables, *shared)]
    return [name for name in alone if name not in changing] + exposures
