"""The share of the prediction error that no solve sees: the scales too fine to fit."""

from typing import cast

import numpy as np
from scipy import sparse

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._core.crossfit.simd.lanes import LANES
from cfgeo._core.crossfit.temporal.periods import Periods, Rounding
from cfgeo._core.crossfit.terms.changing import FittedChanges
from cfgeo._core.sites import distinct_sites
from cfgeo._core.types import TIME, Estimate, Inputs, Problem


class Detail:
    """The scales too fine to fit: the persistent field's at each site, and a changing field's at each site and step."""

    def __init__(self, estimate: Estimate, problem: Problem, xy: Array, inputs: Inputs) -> None:
        field = cast(LatticeField, estimate.field)
        site = distinct_sites(xy).of_row
        self._parts = [(site, np.sqrt(field.unresolved_at(field.scales.multiplier(xy))).reshape(-1, 1))]
        for term in estimate.terms:
            if isinstance(term, FittedChanges):
                periods = Periods.of(_in_steps(problem.inputs[TIME])(inputs[TIME]))
                occasion = np.unique(site * len(periods.times) + periods.of_row, return_inverse=True)[1]
                self._parts.append((occasion, np.full((1, 1), np.sqrt(term.unresolved))))

    def draw(self, rng: np.random.Generator) -> Floats | float:
        parts = ((codes, sd) for codes, sd in self._parts if sd.any())
        return sum((sd * rng.standard_normal((codes.max() + 1, LANES), np.float32)[codes] for codes, sd in parts), 0.0)

    def add_covariance(self, values: Floats, out: Floats) -> None:
        """Add its covariance times `values` to `out`."""
        for codes, sd in self._parts:
            if sd.any():
                entries = np.broadcast_to(sd[:, 0], len(codes)).astype(np.float32)
                root = sparse.csr_array((entries, codes, np.arange(len(codes) + 1)))
                out += root @ (root.T @ values)


def _in_steps(fitted_times: Array) -> Rounding:
    """The data show only that the detail is new after one usual step, so times within a step share it."""
    periods = Periods.of(fitted_times)
    return Rounding(float(periods.times[0]), periods.usual_step)
