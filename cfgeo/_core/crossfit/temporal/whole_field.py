"""What a finished fit makes of the persistent and the changing field together."""

from dataclasses import replace
from typing import Any

import numpy as np

from cfgeo._core.arrays import Ints
from cfgeo._core.crossfit.folds import CrossFit
from cfgeo._core.crossfit.protocol import Finished
from cfgeo._core.crossfit.temporal.observed import Observed
from cfgeo._core.crossfit.terms.changing import FittedChanges
from cfgeo._core.sites import Sites
from cfgeo._core.types import TIME, Problem

_LEAST_CHANCE = 1e-6  # a variance must stay positive


def with_chance_of_change(fitted: CrossFit, index: int, chance: float) -> CrossFit:
    """The changing field, which has that `index`, keeps only that share of its variance.

    So data with no change give about the intervals of the static model.
    """
    terms = list(fitted.terms)
    changes = terms[index].fitted
    persistent = terms[0].fitted
    tracks = tuple(replace(own, variance=max(chance, _LEAST_CHANCE) * own.variance) for own in changes.tracks)
    terms[index] = replace(terms[index], fitted=replace(changes, tracks=tracks), chance=1.0)  # it is counted here
    terms[0] = replace(terms[0], fitted=replace(persistent, lasting=chance * persistent.lasting))
    variance = np.maximum(fitted.variance - (1 - chance) * changes.prior, chance * fitted.variance)
    return replace(fitted, terms=terms, variance=variance)


def with_observed(term: Any, problem: Problem, fitted: CrossFit, sites: Sites, site: Ints) -> Any:
    """A changing field learns which sites and times were observed. Any other fitted `term` stays as it is."""
    if not isinstance(term, FittedChanges):
        return term
    at_most = np.minimum(fitted.variance, term.prior)
    return replace(term, observed=Observed.of(sites, site, problem.inputs[TIME], fitted.weight, at_most))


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
