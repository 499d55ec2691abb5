"""The coarse-to-fine sweep (Section 3.3 of the paper). It knows nothing of what the local model is."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array
from cfgeo._core.glm import fit_glm, linear_predictor
from cfgeo._core.holdout.local import LocalMeans, Scale
from cfgeo._core.sites import Sites
from cfgeo._core.threads import Pool
from cfgeo._core.types import Problem

_PATIENCE = 5  # rejections in a row that end the sweep, as in the paper
_GRACE = 10  # scales before rejections begin to count


@dataclass(frozen=True)
class Stage:
    """The model with the scales accepted so far."""

    beta: Array
    field: Array  # at every site
    scales: tuple[Scale, ...] = ()
    sds: tuple[float, ...] = ()
    tau2: float = np.inf


class Sweep:
    """Adds scales to a model that is fitted on the sites marked in `training`."""

    def __init__(self, problem: Problem, sites: Sites, training: NDArray[np.bool_], local: LocalMeans, pool: Pool):
        self.sites = sites
        self.training = training
        self.local = local
        self.pool = pool
        rows = training[sites.of_row]
        self.fitted = problem if rows.all() else problem.take(np.flatnonzero(rows))
        self.held = problem.take(np.flatnonzero(~rows))
        self.fitted_site = sites.of_row[rows]
        self.held_site = sites.of_row[~rows]

    def start(self, beta: Array) -> Stage:
        return Stage(fit_glm(self.fitted, beta, self.pool).beta, np.zeros(len(self.training)))

    def add_scale(self, stage: Stage, knots: Array, bandwidth: float) -> Stage | None:
        """Fit one more scale to the working residuals, then refit the coefficients. None if no knot has data."""
        rows = self.fitted
        residual, weight = working(rows, stage_link(rows, stage, self.fitted_site))
        terms = (None, weight, weight * residual, weight * residual**2)
        totals = np.array([np.bincount(self.fitted_site, t, len(self.training))[self.training] for t in terms], float)
        dispersion = max(totals[3].sum() / len(weight), 1e-100) if rows.family.has_dispersion else 1.0
        scale, tau2 = self.local.fit(self.sites.xy[self.training], totals, knots, bandwidth, dispersion, stage.tau2)
        surface, fade, _ = scale.at(self.sites.xy, self.pool)
        if not fade[self.training].any():
            return None
        centre = surface[self.training].sum() / fade[self.training].sum()
        surface -= centre * fade
        field = stage.field + surface
        glm = fit_glm(replace(rows, offset=rows.offset + field[self.fitted_site]), stage.beta, self.pool, 1e-6)
        sd = float(surface[self.training].std())
        return Stage(glm.beta, field, (*stage.scales, scale.lowered(centre)), (*stage.sds, sd), tau2)

    def held_loss(self, stage: Stage) -> float:
        """The mean deviance of the rows that the fit has not seen."""
        rows = self.held
        mu = rows.family.link.inverse(stage_link(rows, stage, self.held_site))
        return float(np.mean(rows.weights * rows.family.deviance(rows.y, mu)))

    def select(self, stage: Stage, bandwidths: Array, knots_of: Callable[[int], Array]) -> tuple[Stage, Array]:
        """Keep each scale that lowers the held-out loss. Also returns the loss before, and after each scale tried."""
        losses = [self.held_loss(stage)]
        rejections = 0
        for index, bandwidth in enumerate(bandwidths):
            trial = self.add_scale(stage, knots_of(index), bandwidth)
            if trial is not None and (loss := self.held_loss(trial)) < losses[-1] * (1 - 1e-9):
                stage = trial
                rejections = 0
                losses.append(loss)
            else:
                losses.append(losses[-1])
                rejections += index >= _GRACE
            if rejections == _PATIENCE:
                break
        return stage, np.array(losses)


def stage_link(rows: Problem, stage: Stage, site: NDArray[np.int64]) -> Array:
    return linear_predictor(rows, stage.beta) + stage.field[site]


def working(rows: Problem, eta: Array) -> tuple[Array, Array]:
    """The working residuals and weights, prior weights included."""
    residual, weight = rows.family.working(rows.y, eta)
    return residual, weight * rows.weights
