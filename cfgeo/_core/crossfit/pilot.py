"""A pilot fit on a tenth of the rows or fewer, from which a large fit starts.

Some thousands of rows settle the variances about as well as a million. Half of the pilot's sites are scattered, and
show the coarse scales; the others are whole patches, and show the fine ones. It has the ladder of all the rows.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._core.crossfit.folds import CrossFit, cross_fit
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.settling import Settled, Settler
from cfgeo._core.glm import cross_product, linear_predictor
from cfgeo._core.sites import distinct_sites
from cfgeo._core.types import SITE, Problem

LEAST_ROWS = 100_000  # with fewer, a pilot is too small to save more than it costs
_SHARE = 0.1  # of the rows...
_MOST_ROWS = 60_000  # ...and at most about this many...
_LEAST_SITES = 300  # ...but this many sites, which is what a field needs
_LARGEST_SHARE = 0.25  # a larger pilot would save nothing
_PATCHES = 32  # at most: enough to meet rough and smooth regions alike
_PATCH_SITES = 64  # at least: a patch must reach to the spacing of the scattered sites
_LEAST_SEEN = 0.1  # of its share of the information on any coefficient: a rare category may be missing altogether
_LEAST_EVENTS = 100  # responses that differ from the commonest


def pilot_settler(settler: Settler) -> Settler | None:
    """The same work on the pilot's rows. None if they could not stand for all."""
    problem = settler.problem
    sites = settler.sites
    count = len(problem.y)
    share = max(min(_SHARE, _MOST_ROWS / count), _LEAST_SITES / len(sites.xy))
    if count < LEAST_ROWS or share > _LARGEST_SHARE:
        return None
    chosen = _chosen_sites(len(sites.xy), share, np.random.default_rng(settler.options.seed))
    pilot = problem.take(np.flatnonzero(chosen[sites.of_row]))
    if np.count_nonzero(pilot.y != np.median(pilot.y)) < _LEAST_EVENTS or not _has_every_column(pilot, settler):
        return None
    return replace(settler, problem=pilot, sites=distinct_sites(pilot.xy), whole=settler, progress=lambda share: None)


def _chosen_sites(count: int, share: float, rng: np.random.Generator) -> Bools:
    """Sites are in order along a curve, so a stretch of them is a patch."""
    patches = int(np.clip(share * count / 2 / _PATCH_SITES, 1, _PATCHES))
    along = np.arange(count) * (patches / count) + rng.random()
    return (along % 1 < share / 2) | (rng.random(count) < share / 2)


def _has_every_column(pilot: Problem, settler: Settler) -> bool:
    fixed = np.ix_(pilot.fixed, pilot.fixed)
    of_pilot, of_all = (cross_product(p.design, pool=settler.pool)[fixed] / len(p.y) for p in (pilot, settler.problem))
    scale = np.sqrt(np.outer(np.diag(of_all), np.diag(of_all)))
    ridge = np.finfo(np.float32).eps * np.eye(len(scale))
    return bool((linalg.eigvalsh(of_pilot / scale + ridge, of_all / scale + ridge) > _LEAST_SEEN).all())


@dataclass(frozen=True)
class Lead:
    """What a pilot found, in the units of the link."""

    variances: dict[str, float]
    fitted: CrossFit | None  # a linear model has no use for it

    @classmethod
    def of(cls, settled: Settled) -> Self:
        outer = settled.outer
        variances = dict(zip(outer.components.names, outer.unit**2 * outer.components.values, strict=True))
        return cls(variances, None if outer.family.is_linear else cross_fit(outer, settled.score))

    def apply(self, outer: OuterIterations, order: Ints) -> None:
        outer.components.take({name: value / outer.unit**2 for name, value in self.variances.items()})
        outer.is_led = True
        if self.fitted:
            outer.start_at(*_predicted(self.fitted, outer))


def _predicted(fitted: CrossFit, outer: OuterIterations) -> tuple[Array, Array]:
    """The pilot's linear predictor at all the rows, and its error variance."""
    problem = outer.problem
    link = linear_predictor(problem, fitted.beta)
    variance = np.zeros(len(link))
    scales, *others = (term.fitted for term in fitted.terms)

    def block(rows: slice) -> None:
        part = problem.take(rows)
        for level in range(len(scales.variance)):
            scales.add_level(level, part.xy, link[rows], variance[rows])
        for term in others:
            if term.name == SITE:
                variance[rows] += term.variance
            else:
                effect = term.evaluate(part.xy, part.inputs)
                link[rows] += effect.value
                variance[rows] += effect.variance

    outer.rows.pool.blocks(block, len(link))
    return link, variance
