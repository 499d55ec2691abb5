"""What every block is told, once the pilot has settled it."""

from dataclasses import dataclass

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.noise import NoiseVariances
from cfgeo._core.families import Family


@dataclass(frozen=True)
class Plan:
    """The variances are in `unit`s of the link."""

    ladder: Ladder
    split: int  # the number of coarse levels; the others are fine
    binned: int  # the fine level whose cells are the bins
    unit: float
    level_variance: Array
    site_term: float  # the variance of the sites' own term; 0 unless they are repeated
    noise: NoiseVariances
    family: Family  # with its shape
    is_binary: bool
    constant: Array  # see `Survey.bases`
    slopes: Array
    seed: int

    @property
    def intercept(self) -> Array:
        """The coefficients that add 1 to every row; all 0 if there are none such."""
        return self.constant.sum(axis=1)
