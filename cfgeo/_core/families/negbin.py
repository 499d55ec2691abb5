"""The negative binomial family, for overdispersed counts."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.families.base import x_log_ratio
from cfgeo._core.families.poisson import Counts, poisson_peak

_LOG_ALPHA_RANGE = (-14, 7)  # from a Poisson in all but name, to nearly all zeros


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """`Var(y) = (mu + alpha * mu**2) / weight`. Until `alpha` is estimated it is 0, which gives the Poisson."""

    alpha: float = 0.0

    name = "negbin"
    estimated = ("alpha",)
    has_dispersion = False
    adds_up = True
    if_fractional = "quasipoisson"
    if_overdispersed = ("tweedie",)

    def __post_init__(self) -> None:
        if self.alpha < 0:
            raise ValueError("the negative binomial's alpha is negative")

    def variance(self, mu: Array) -> Array:
        return mu + self.alpha * mu**2 if self.alpha else mu

    def deviance(self, y: Array, mu: Array) -> Array:
        if not self.alpha:
            return super().deviance(y, mu)
        size = 1 / self.alpha
        return 2 * (x_log_ratio(y, mu) - (y + size) * np.log1p((y - mu) / (mu + size)))

    def saturated_loglik(self, y: Array, trials: Array) -> Array:
        if not self.alpha:
            return poisson_peak(y)
        size = np.full(1, 1 / self.alpha)
        return poisson_peak(y) + poisson_peak(size) - poisson_peak(y + size) - np.log1p(y / size)

    def with_shape_from(self, y: Array, mu: Array, weights: Array) -> Self:
        """`alpha` by maximum likelihood."""
        from scipy import optimize

        def loss(log_alpha: float) -> float:
            size = np.exp(-log_alpha)
            log_choose = -special.betaln(y + 1, size) - np.log(y + size)
            return -float(weights @ (log_choose - size * np.log1p(mu / size) - y * np.log1p(size / mu)))

        best = optimize.minimize_scalar(loss, bounds=_LOG_ALPHA_RANGE, options={"xatol": 1e-7})
        return replace(self, alpha=float(np.exp(best.x)))

    @property
    def nugget(self) -> float:
        return self.alpha

    def with_nugget(self, nugget: float) -> Self:
        return replace(self, alpha=nugget)

    def noise_parts(self, support: str, weights: Array) -> tuple[bool, bool]:
        return False, True
