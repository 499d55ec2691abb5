"""The estimated parts of the noise: a dispersion and a nugget, as far as the family and the data can tell them."""

import numpy as np

from cfgeo._core.arrays import Floats
from cfgeo._core.crossfit.variances import Prior, Variances
from cfgeo._core.families import Noise
from cfgeo._core.types import Problem

# Where the search starts.
_START_EXCESS = 0.1  # of a dispersion that is at least 1
_START_SHARE = 0.5  # of the plain GLM's dispersion, which holds the field too
_START_NUGGET = 0.05


class NoiseVariances(Variances):
    """Where the family fixes the dispersion at 1, the estimated part is the excess over that.

    `finest` names the variance of the field's finest band.
    """

    def __init__(self, problem: Problem, plain_dispersion: float, finest: str) -> None:
        family = problem.family
        support = problem.support
        self.fits_dispersion, self.fits_nugget = family.noise_parts(support, problem.weights)
        self._least = 0.0 if family.has_dispersion and self.fits_dispersion else 1.0
        self._is_linear = family.is_linear
        self._weight = float(problem.weights[0])
        self._finest = finest
        start = {}
        if self.fits_dispersion:
            start["dispersion"] = _START_EXCESS if self._least else _START_SHARE * plain_dispersion
        if self.fits_nugget:
            start["nugget"] = _START_NUGGET
        super().__init__(start)

    def priors(self) -> list[Prior]:
        """The nugget is loosely like the finest scale."""
        return [Prior({"nugget": 1.0, self._finest: -1.0}, centre=0.0, scale=3.0, df=3)] if self.fits_nugget else []

    @property
    def noise(self) -> Noise:
        excess = float(self.values[0]) if self.fits_dispersion else 0.0
        return Noise(self._least + excess, float(self.values[-1]) if self.fits_nugget else 0.0)

    def unresolved(self, finer_scales: float) -> float:
        """The part of the noise that belongs to scales too fine to fit, which would have that variance."""
        if self._is_linear and not self.fits_nugget:
            return min(finer_scales, self.noise.dispersion / self._weight / 2)
        return min(finer_scales, self.noise.nugget)

    def without(self, unresolved: float) -> Noise:
        """The noise without the unresolved scales."""
        noise = self.noise
        if self.fits_nugget:
            return Noise(noise.dispersion, noise.nugget - unresolved)
        return Noise(noise.dispersion - unresolved * self._weight)

    def parts(self, variance: Floats) -> list[Floats]:
        """Of each row's noise `variance`, the part that each estimated variance makes."""
        noise = self.noise
        own = np.maximum(variance - noise.nugget, 0) * (1 - self._least / noise.dispersion)
        return [own] * self.fits_dispersion + [np.full_like(variance, noise.nugget)] * self.fits_nugget
