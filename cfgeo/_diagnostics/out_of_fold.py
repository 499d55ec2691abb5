"""Training rows beside predictions that were made without them, where the method has such."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.engine import Fit
from cfgeo._core.observation import ObservationModel
from cfgeo._core.predict import expected, predict
from cfgeo._core.predictive import Predictive
from cfgeo._core.threads import Pool
from cfgeo._fit.fitted import Fitted

_TAIL = 1e-9  # quantile residuals end at about 6
_BLOCK = 8192  # rows that share a random stream; fixed, so that residuals do not depend on the threads


@dataclass(frozen=True)
class PredictedRows:
    """Responses, and the centre and SD of their linear predictors."""

    fit: Fit
    y: Array
    weights: Array
    link: Array
    sd: Array
    out_of_fold: NDArray[np.bool_]

    def moments(self) -> tuple[Array, Array]:
        """`pred` and `pred_sd`."""
        return expected(self.fit, self.link, self.sd)

    def variance(self) -> Array:
        """Of each response about `pred`."""
        pred, pred_sd = self.moments()
        return self.fit.observations.variance(self.fit.estimate.family.link.forward(pred), self.weights) + pred_sd**2

    def pearson_residuals(self, pred: Array) -> Array:
        return (self.y - pred) * np.sqrt(self.weights / self.fit.estimate.family.variance(pred))

    def quantile_residuals(self, seed: int, observations: ObservationModel | None = None) -> Array:
        """Standard normal if the responses follow the model's predictive distribution, or that with `observations`."""

        def pit(rows: slice, rng: np.random.Generator) -> Array:
            predictive = Predictive(
                observations or self.fit.observations, self.link[rows], self.sd[rows], self.weights[rows]
            )
            return predictive.randomised_pit(self.y[rows], rng)

        return normal_scores(pit, len(self.y), seed, self.fit.options.threads)


def normal_scores(
    pit: Callable[[slice, np.random.Generator], Array], count: int, seed: int, threads: int | None
) -> Array:
    """Quantile residuals, from the randomised probabilities of each block of rows."""
    with Pool(threads) as pool:
        blocks = pool.blocks(lambda rows: pit(rows, np.random.default_rng([seed, rows.start])), count, _BLOCK)
    return special.ndtri(np.clip(np.concatenate(blocks), _TAIL, 1 - _TAIL))


def predicted_rows(fitted: Fitted, chosen: NDArray[np.int64] | slice = slice(None)) -> PredictedRows:
    """Some of the fitted rows. One without an out-of-fold prediction gets that of the final fit."""
    fit = fitted.row_fit
    problem = fitted.problem
    link = fit.estimate.oof_link[chosen].copy()
    sd = fit.estimate.oof_sd[chosen].copy()
    seen = np.isnan(link + sd)
    if seen.any():
        xy, design, offset = (column[chosen][seen] for column in (problem.xy, problem.design, problem.offset))
        inputs = {name: values[chosen][seen] for name, values in problem.inputs.items()}
        values = predict(
            fit, xy, design, offset, inputs=inputs, columns=("link", "link_sd"), threads=fit.options.threads
        )
        link[seen] = values["link"]
        sd[seen] = values["link_sd"]
    return PredictedRows(fit, problem.y[chosen], problem.weights[chosen], link, sd, ~seen)


def out_of_fold_positions(fitted: Fitted) -> NDArray[np.int64]:
    """The fitted rows that have an out-of-fold prediction."""
    return np.flatnonzero(~np.isnan(fitted.fit.estimate.oof_link + fitted.fit.estimate.oof_sd))
