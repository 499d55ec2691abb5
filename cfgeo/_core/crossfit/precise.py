"""The sites of a finished fit that are read more precisely than its lattices can show."""

from dataclasses import replace

import numpy as np

from cfgeo._core.arrays import Ints
from cfgeo._core.crossfit.folds import CrossFit
from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._core.crossfit.lattice.readings import Readings
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.sites import Sites
from cfgeo._core.threads import SITES_PER_BLOCK

_NOTABLE = 1.2**2  # the lattices' error variance at a site, over its noise: noisy fits have less, and keep no sites


def with_readings(
    outer: OuterIterations, fitted: CrossFit, field: LatticeField, sites: Sites, site: Ints
) -> tuple[CrossFit, LatticeField]:
    """The same fit and field, with small errors at and near the precise readings. `site` is each row's."""
    site_term = outer.unit**2 * sum(term.variances.total for term in outer.terms[1:] if not term.crossed)
    noise = 1 / np.bincount(site, fitted.weight) + site_term
    if np.any(outer.field.unseen):  # no knot keeps these scales, so a prediction misses them even at the site
        noise += np.bincount(site, np.broadcast_to(outer.field.unseen, len(site))) / np.bincount(site)

    # A site's error is larger out of fold, which spares most sites of a noisy fit the evaluation.
    likely = np.flatnonzero(np.bincount(site[fitted.variance > _NOTABLE * noise[site]]))
    if not len(likely):
        return fitted, field
    xy = sites.xy[likely]
    errors = outer.rows.pool.blocks(lambda part: field.evaluate(xy[part], ())[1], len(likely), SITES_PER_BLOCK)
    precise = likely[np.concatenate(errors) > _NOTABLE * noise[likely]]
    if not len(precise):
        return fitted, field
    ladder = field.scales.ladder
    field = replace(field, readings=Readings.of(ladder, sites.xy[precise], noise[precise]))
    if any(term.crossed for term in outer.terms):  # a neighbour's reading then holds other effects than the row's
        return fitted, field

    fold = np.empty(len(noise), np.uint8)
    fold[site] = outer.rows.fold
    unshared = site_term + outer.unit**2 * outer.likelihood.hidden  # what a neighbour cannot tell of a site
    variance = fitted.variance.copy()

    def lower(left_out: int) -> None:
        rows = np.flatnonzero(outer.rows.fold == left_out)
        others = precise[fold[precise] != left_out]
        if len(others):
            readings = Readings.of(ladder, sites.xy[others], noise[others] + unshared)
            variance[rows] = readings.lowered(sites.xy[site[rows]], variance[rows], ladder)

    outer.rows.pool.map(lower, range(outer.rows.folds))
    return replace(fitted, variance=variance), field
