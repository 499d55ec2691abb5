"""The observation model: how a new observation varies about its mean."""

from dataclasses import dataclass

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.families import Family, Law, Noise


@dataclass(frozen=True)
class ObservationModel:
    """Everything about a new observation but its mean and its weight."""

    family: Family
    noise: Noise
    support: str = "whole"  # one of `SUPPORTS`
    weighted: bool = True  # whether a weight makes an observation more precise, or only makes it count for more

    def law(self, link: Array, weights: Array) -> Law:
        """The law of rows whose linear predictor is near `link`."""
        weights = self._precision(weights)
        mean = self.family.link.inverse(link)
        return self.family.law(self.support)(mean, self.variance(link, weights), weights, self.noise.dispersion)

    def variance(self, link: Array, weights: Array) -> Array:
        """The variance of an observation whose linear predictor is exactly `link`."""
        return self.family.observation_variance(self.noise, link, self._precision(weights))

    def _precision(self, weights: Array) -> Array:
        return weights if self.weighted and self.family.is_proportional else np.ones_like(weights)
