"""The simulated fields, and responses drawn about their means."""

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._simulate.smoother import Smoother, standardise

_COMPONENTS = {"z_large": 3000.0, "z_medium": 800.0, "z_small": 300.0}  # the paper's bandwidths, in metres
_COARSE = 2000.0  # metres: the bandwidth of the coarse design
_ROUGH_AND_SMOOTH = (80.0, 500.0)  # metres: detail that only a town's sites resolve, and a pattern between towns


def draw_fields(design: str, sites: Array, fine: Smoother, rng: np.random.Generator) -> dict[str, Array]:
    if design == "noise":
        return {"z": np.zeros(len(sites))}
    if design == "multiscale":
        parts = {name: Smoother(sites, bandwidth).field(rng) for name, bandwidth in _COMPONENTS.items()}
        return {"z": np.sum(list(parts.values()), axis=0), **parts}
    if design in ("clustered", "gap"):
        rough, smooth = (Smoother(sites, bandwidth).stationary_field(rng) for bandwidth in _ROUGH_AND_SMOOTH)
        return {"z": standardise(rough + smooth)}
    return {"z": (fine if design == "fine" else Smoother(sites, _COARSE)).field(rng)}


def draw_responses(family: str, mu: Array, rng: np.random.Generator) -> np.ndarray:
    if family == "poisson":
        return rng.poisson(mu)
    return rng.binomial(1, mu) if family == "binomial" else rng.normal(mu)
