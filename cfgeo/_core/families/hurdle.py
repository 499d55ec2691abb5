"""The hurdle families: whether the response is positive, and how large it is if so (Cragg 1971, Mullahy 1986)."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.families.base import WHOLE, Family, Invalid
from cfgeo._core.families.binomial import Binomial
from cfgeo._core.families.gamma import Gamma
from cfgeo._core.families.law import Law
from cfgeo._core.families.lognormal import Lognormal
from cfgeo._core.families.poisson import Poisson
from cfgeo._core.families.truncated import TruncatedNegativeBinomial, TruncatedPoisson
from cfgeo._core.families.tweedie import Tweedie
from cfgeo.errors import option


class Hurdle(Family):
    """The likelihood is a product, so the two `parts` are fitted one by one, and the engine never sees a hurdle.

    The overall mean does not fix the distribution, and so has no deviance of its own. It is scored by that of `judge`.
    """

    amount: ClassVar[type[Family]]
    judge: ClassVar[Family] = Tweedie("log")

    is_published = False

    @property
    def parts(self) -> tuple[Family, Family]:
        return Binomial("logit"), self.amount("log")

    def variance(self, mu: Array) -> Array:
        return self.judge.variance(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return self.judge.deviance(y, mu)

    def law(self, support: str) -> Callable[[Array, Array, Array, float], Law]:
        raise NotImplementedError("a hurdle's observations come from those of its parts")


class HurdleGamma(Hurdle):
    name = "hurdle_gamma"
    amount = Gamma


class HurdleLognormal(Hurdle):
    name = "hurdle_lognormal"
    amount = Lognormal


class _CountHurdle(Hurdle):
    judge = Poisson("log")
    is_count = True

    def invalid(self, y: Array) -> Invalid:
        wrong = (y < 0) | (np.abs(y - np.rint(y)) > WHOLE) | ((y > 0) & (y <= WHOLE))
        cure = "Put an exposure in an offset, or for amounts use " + option("family", HurdleGamma.name) + "."
        return Invalid(wrong, "is negative or not a whole number", cure)


class HurdlePoisson(_CountHurdle):
    name = "hurdle_poisson"
    amount = TruncatedPoisson


class HurdleNegativeBinomial(_CountHurdle):
    name = "hurdle_negbin"
    amount = TruncatedNegativeBinomial
