"""The estimated parts of the noise: a dispersion and a nugget, as far as the family and the data can tell them."""

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.variances import Prior, Variances
from cfgeo._core.crossfit.working import MAX_HIDDEN
from cfgeo._core.families import Noise
from cfgeo._core.types import Problem

# Where the search starts.
_START_SHARE = 0.5  # of the plain GLM's dispersion, which holds the field too
_START_NUGGET = 0.05


class NoiseVariances(Variances):
    """`finest` names the variance of the field's finest band. Without `nugget`, a term stands in for that."""

    def __init__(
        self, problem: Problem, plain_dispersion: float, finest: str, has_site_term: bool, nugget: bool = True
    ) -> None:
        family = problem.family
        support = problem.support
        self.fits_dispersion, self.fits_nugget = family.noise_parts(support, problem.weights)
        self.fits_nugget &= nugget
        self._is_linear = family.is_linear
        self._is_log = family.link.name == "log"
        self._weight = float(problem.weights[0])
        self._finest = finest
        self._is_site_effect = self.fits_nugget and family.has_site_effect and not has_site_term
        self._hides_scales = not (has_site_term or self._is_site_effect)
        start = {}
        if self.fits_dispersion:
            start["dispersion"] = _START_SHARE * plain_dispersion
        if self.fits_nugget:
            start["nugget"] = _START_NUGGET
        super().__init__(start)

    def priors(self) -> list[Prior]:
        """The nugget is loosely like the finest scale."""
        return [Prior.like("nugget", self._finest)] if self.fits_nugget else []

    @property
    def noise(self) -> Noise:
        dispersion = float(self.values[0]) if self.fits_dispersion else 1.0
        return Noise(dispersion, float(self.values[-1]) if self.fits_nugget else 0.0)

    @property
    def site_variance(self) -> float:
        """That of the normal site effects which the nugget stands for. Under a log link it is their squared CV."""
        if not self._is_site_effect:
            return 0.0
        return float(np.log1p(self.noise.nugget)) if self._is_log else self.noise.nugget

    def update(self, values: Array) -> None:
        self.values = np.minimum(values, MAX_HIDDEN) if self._is_site_effect and not self._is_log else values

    def unresolved(self, finer_scales: float) -> float:
        """The part of the noise that belongs to scales too fine to fit. Site effects, if any, take those."""
        if not self._hides_scales:
            return 0.0
        if self._is_linear and not self.fits_nugget:
            return min(finer_scales, self.noise.dispersion / self._weight / 2)
        return min(finer_scales, self.noise.nugget)

    def passing_detail(self, finest: float, finer_scales: float) -> float:
        """The part of a nugget that belongs to a changing field whose finest band has the variance `finest`.

        The finer bands of an exponential covariance add up to as much. The persistent field has taken its share.
        """
        if self._is_site_effect or not self.fits_nugget:
            return 0.0
        return min(finest, self.noise.nugget - self.unresolved(finer_scales))

    def without(self, unresolved: float) -> Noise:
        """The noise without the unresolved scales and the site effects."""
        noise = self.noise
        if self._is_site_effect:
            return Noise(noise.dispersion)
        if self.fits_nugget:
            return Noise(noise.dispersion, noise.nugget - unresolved)
        return Noise(noise.dispersion - unresolved * self._weight)

    def parts(self, variance: Floats) -> list[Floats]:
        """Of each row's noise `variance`, the part that each estimated variance makes."""
        noise = self.noise
        own = np.maximum(variance - noise.nugget, 0)
        return [own] * self.fits_dispersion + [variance - own] * self.fits_nugget
