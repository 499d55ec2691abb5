"""A hurdle's training rows beside the predictions that both parts made without them."""

from dataclasses import dataclass, replace

import numpy as np

from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._core.engine import Fit
from cfgeo._core.hurdle import HurdleMean, HurdlePredictive, PartMean
from cfgeo._diagnostics.out_of_fold import PredictedRows, normal_scores, predicted_rows
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.hurdle import AMOUNT, PRESENCE
from cfgeo._predict.hurdle import AmountPredictor
from cfgeo._predict.notes import Muted


@dataclass(frozen=True)
class HurdleRows:
    """The methods are those of `PredictedRows`."""

    amount: Fit
    y: Array
    weights: Array
    mean: HurdleMean
    out_of_fold: Bools

    def moments(self) -> tuple[Array, Array]:
        return self.mean.moments()

    def variance(self) -> Array:
        chance = self.mean.presence.moments[0]
        amount, amount_sd = self.mean.amount.moments
        spread = self.amount.observations.variance(self.mean.amount.function.forward(amount), self.weights)
        return chance * (spread + amount_sd**2 + (1 - chance) * amount**2)

    def pearson_residuals(self, pred: Array) -> Array:
        return (self.y - pred) / np.sqrt(self.variance())

    def quantile_residuals(self, seed: int) -> Array:
        def pit(rows: slice, rng: np.random.Generator) -> Array:
            parts = (replace(p, link=p.link[rows], sd=p.sd[rows]) for p in (self.mean.presence, self.mean.amount))
            predictive = HurdlePredictive.of(HurdleMean(*parts), self.amount.observations, self.weights[rows])
            return predictive.randomised_pit(self.y[rows], rng)

        return normal_scores(pit, len(self.y), seed, self.amount.options.threads)


def rows_of(fitted: Fitted, chosen: Ints | slice = slice(None)) -> PredictedRows | HurdleRows:
    """As `predicted_rows`, for any model."""
    if not fitted.parts:
        return predicted_rows(fitted, chosen)
    presence = predicted_rows(fitted.parts[PRESENCE], chosen)
    amount = fitted.parts[AMOUNT]
    link, sd = _amounts(fitted)
    mean = HurdleMean(
        PartMean(presence.fit.mean_link, presence.link, presence.sd),
        PartMean(amount.fit.mean_link, link[chosen], sd[chosen]),
    )
    return HurdleRows(amount.fit, fitted.problem.y[chosen], presence.weights, mean, presence.out_of_fold)


def _amounts(fitted: Fitted) -> Array:
    """The amount's linear predictor and its SD at every fitted row. Its final fit never saw the zeros."""
    amount = fitted.parts[AMOUNT]
    zero = fitted.problem.y == 0
    positives = predicted_rows(amount)
    predictor = replace(AmountPredictor.of(amount), notices=Muted())
    table = fitted.data[fitted.used & ~amount.used]
    zeros = predictor(fitted.problem.xy[zero], table, columns=("link", "link_sd"), unseen="nodata")
    out = np.empty((2, len(zero)))
    out[:, zero] = zeros["link"], zeros["link_sd"]
    out[:, ~zero] = positives.link, positives.sd
    return out
