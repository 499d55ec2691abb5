"""A pilot fit on a small share of the rows, from which a large fit starts.

Some thousands of rows bring the variances within one Newton step of those of a million. The pilot's sites are whole
patches: within them they show the fine scales, and between them the coarse. Scattered sites would not do, since the
working response of a row with no neighbour is rough enough to bias the fine variances.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from cfgeo._core.arrays import Array, Bools, Positions
from cfgeo._core.crossfit.folds import CrossFit, cross_fit
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.settling import Settled, Settler
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.glm import cross_product, linear_predictor
from cfgeo._core.sites import distinct_sites
from cfgeo._core.threads import SERIAL
from cfgeo._core.types import SITE, Problem

LEAST_ROWS = 100_000  # with fewer, a pilot is too small to save more than it costs
_SHARE = 0.05  # of the rows...
_ROWS = (10_000, 40_000)  # ...within about these limits...
_LEAST_SITES = 300  # ...but this many sites, which is what a field needs
_LARGEST_SHARE = 0.25  # a larger pilot would save nothing
_PATCH_SITES = 128  # three octaves wide
_LEAST_PATCHES = 32  # enough for the coarse scales, and to meet rough and smooth regions alike
_LEAST_SEEN = 0.1  # of its share of the information on any coefficient: a rare category may be missing altogether
_LEAST_EVENTS = 100  # responses that differ from the commonest


def pilot_settler(settler: Settler) -> Settler | None:
    """The same work on the pilot's rows. None if they could not stand for all."""
    problem = settler.problem
    sites = settler.sites
    count = len(problem.y)
    share = max(float(np.clip(_SHARE * count, *_ROWS)) / count, _LEAST_SITES / len(sites.xy))
    if count < LEAST_ROWS or share > _LARGEST_SHARE:
        return None
    chosen = _chosen_sites(len(sites.xy), share, np.random.default_rng(settler.options.seed))
    pilot = problem.take(np.flatnonzero(chosen[sites.of_row]))
    if np.count_nonzero(pilot.y != np.median(pilot.y)) < _LEAST_EVENTS or not _has_every_column(pilot, settler):
        return None
    same = (settler.glm, settler.options, SERIAL, lambda share: None)
    return _PilotSettler(pilot, distinct_sites(pilot.xy), *same, settler)


@dataclass(frozen=True)
class _PilotSettler(Settler):
    """On the ladder of the `whole`."""

    whole: Settler

    @cached_property
    def is_repeated(self) -> bool:
        return self.whole.is_repeated

    def _ladder(self, stretch: Stretch | None, repeated: bool) -> Ladder:
        return self.whole._ladder(stretch, repeated)


def _chosen_sites(count: int, share: float, rng: np.random.Generator) -> Bools:
    """Sites are in order along a curve, so a stretch of them is a patch."""
    patches = max(round(share * count / _PATCH_SITES), _LEAST_PATCHES)
    along = np.arange(count) * (patches / count) + rng.random()
    return along - np.floor(along) < share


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
    weight: float  # of a row, on average
    other_edf: float  # per row: the effective degrees of freedom of all but the field

    @classmethod
    def of(cls, settled: Settled) -> Self:
        outer = settled.outer
        variances = dict(zip(outer.components.names, outer.unit**2 * outer.components.values, strict=True))
        weight = float(np.mean(1 / outer.working_noise)) / outer.unit**2
        other_edf = (outer.edf - outer.field.variances.edf.sum()) / outer.rows.count
        return cls(variances, None if outer.family.is_linear else cross_fit(outer, settled.score), weight, other_edf)

    def apply(self, outer: OuterIterations, order: Positions) -> None:
        outer.components.take({name: value / outer.unit**2 for name, value in self.variances.items()})
        outer.is_led = True
        outer.edf = self.other_edf * outer.rows.count + _rough_edf(outer.field, self.weight * outer.unit**2)
        if self.fitted:
            outer.start_at(*_predicted(self.fitted, outer))


def _rough_edf(field: FieldTerm, weight: float) -> float:
    """As if each knot were a random intercept for its share of the rows. It sets the first solve's tolerance."""
    knots = np.array([len(level.keys) for level in field.levels.levels])
    signal = field.level_variance * weight * field.levels.rows.count
    return float(np.sum(knots * signal / (knots + signal)))


def _predicted(fitted: CrossFit, outer: OuterIterations) -> tuple[Array, Array]:
    """The pilot's linear predictor at all the rows, and its error variance."""
    problem = outer.problem
    link = np.empty(outer.rows.count)
    variance = np.zeros(outer.rows.count)
    scales, *others = (term.fitted for term in fitted.terms)

    def block(rows: slice) -> None:
        part = problem.take(rows)
        link[rows] = linear_predictor(part, fitted.beta)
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
