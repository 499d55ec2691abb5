"""The response families, a class each."""

from typing import Any

from cfgeo._core.families.base import SUPPORTS, Family
from cfgeo._core.families.binomial import Binomial, QuasiBinomial
from cfgeo._core.families.gamma import Gamma
from cfgeo._core.families.gaussian import Gaussian
from cfgeo._core.families.hurdle import HurdleGamma, HurdleLognormal, HurdleNegativeBinomial, HurdlePoisson
from cfgeo._core.families.law import Law, Noise
from cfgeo._core.families.links import LINKS, Link
from cfgeo._core.families.lognormal import Lognormal
from cfgeo._core.families.negbin import NegativeBinomial
from cfgeo._core.families.poisson import Poisson, QuasiPoisson
from cfgeo._core.families.truncated import TruncatedNegativeBinomial, TruncatedPoisson
from cfgeo._core.families.tweedie import ESTIMATE, EstimatedTweedie, Tweedie
from cfgeo.errors import InputError, option

__all__ = ["FAMILIES", "LINKS", "SUPPORTS", "Family", "Law", "Link", "Noise", "get_family", "saved_family"]

_CLASSES: list[type[Family]] = [
    Gaussian,
    Poisson,
    Binomial,
    NegativeBinomial,
    Gamma,
    Tweedie,
    QuasiPoisson,
    QuasiBinomial,
    Lognormal,
    HurdleGamma,
    HurdleLognormal,
    HurdlePoisson,
    HurdleNegativeBinomial,
    TruncatedPoisson,
    TruncatedNegativeBinomial,
]
FAMILIES = {family.name: family for family in _CLASSES}


def get_family(name: str, link: str | None = None, power: Any = None) -> Family:
    """Look a family up by name, with its usual link by default."""
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(f"Unknown family {name!r}. Choose one of: {', '.join(FAMILIES)}.")
    family = FAMILIES[name]
    if link is not None and link not in family.links:
        links = ", ".join(family.links)
        raise InputError(f"The {name} family does not take " + option("link", link) + f". Choose one of: {links}.")
    if power is None:
        return family(link or family.links[0])
    if family is not Tweedie:
        tweedie = option("family", "tweedie")
        raise InputError(option("power") + " belongs to " + tweedie + ". Remove it, or change the family.")
    if isinstance(power, str) and power == ESTIMATE:
        return EstimatedTweedie(link or family.links[0])
    return Tweedie(link or family.links[0], power)


def saved_family(key: str, link: str) -> Family:
    """The family that has this `key` in a model file, before its parameters are set."""
    estimated = get_family(Tweedie.name, power=ESTIMATE)
    return estimated if key == estimated.key else get_family(key, link)
