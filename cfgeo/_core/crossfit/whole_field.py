"""What a finished fit makes of the persistent and the changing field together."""

from dataclasses import replace
from typing import Any

import numpy as np

from cfgeo._core.arrays import Ints
from cfgeo._core.crossfit.folds import CrossFit
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.protocol import Finished
from cfgeo._core.crossfit.temporal.observed import Observed
from cfgeo._core.crossfit.terms.changing import FittedChanges
from cfgeo._core.sites import Sites
from cfgeo._core.types import TIME


def completed(term: Any, outer: OuterIterations, fitted: CrossFit, sites: Sites, site: Ints) -> Any:
    """A changing field learns what was observed, and what is too fine for it. Any other `term` stays as it is."""
    if not isinstance(term, FittedChanges):
        return term
    at_most = np.minimum(fitted.variance, term.prior)
    observed = Observed.of(sites, site, outer.problem.inputs[TIME], fitted.weight, at_most)
    return replace(term, observed=observed, unresolved=outer.passing_detail * outer.unit**2)


def whole_field(fitted: CrossFit) -> Finished[Any]:
    """The persistent field, with each level of any changing one added to its parts."""
    field = fitted.terms[0]
    for term in fitted.terms:
        if isinstance(term.fitted, FittedChanges):
            on_level = np.equal.outer(field.fitted.ladder.spacing, term.fitted.ladder.spacing).astype(np.float32)
            return replace(
                field,
                held_out=field.held_out + np.einsum("ij,jn->in", on_level, term.held_out),
                mean=field.mean + on_level @ term.mean,
                sd=np.hypot(field.sd, on_level @ term.sd),
            )
    return field
