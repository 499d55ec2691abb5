"""An exposure is a count. Averaging it, or copying it from one area to another, changes what it counts."""

import numpy as np

from cfgeo._geo.coordinates import Array
from cfgeo.errors import either

_SAME_AREA = 0.1  # relative; areas that differ by less may be one area, measured in two projections


def changes_size(ratios: Array) -> bool:
    """Whether any of these ratios of a row's or cell's area to that of the source's pixel or polygon is far from 1."""
    return bool((np.abs(ratios[ratios > 0] - 1) > _SAME_AREA).any())


def exposure_note(name: str, is_raster: bool, targets: str) -> str:
    """`targets` says what gets the values: polygons, or cells."""
    unit = "pixel" if is_raster else "polygon"
    treatment = "averaged, not summed" if is_raster else "copied whole, not shared by area"
    problem = f"{name!r} is the exposure, but its {unit}s differ in size from the {targets} and are {treatment}. "
    return problem + f"If it is a count per {unit}, rates and totals are wrong: " + summed_advice(name)


def summed_advice(name: str) -> str:
    return "pass " + either(f"covariates={{{name!r}: cfgeo.summed(source)}}", f"--summed {name}") + "."
