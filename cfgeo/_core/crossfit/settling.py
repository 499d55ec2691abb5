"""Lay the rows on a ladder, build the terms, and settle their variances: afresh, or from those of an earlier fit."""

from dataclasses import dataclass, replace

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.crossfit.lattice.ladder import Ladder, build_ladder
from cfgeo._core.crossfit.lattice.levels import Levels, row_order
from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.protocol import Term
from cfgeo._core.crossfit.rows import FOLDS, Rows
from cfgeo._core.crossfit.temporal.periods import Periods
from cfgeo._core.crossfit.terms import sites as site_effects
from cfgeo._core.crossfit.terms.changing import changing_term
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.crossfit.terms.kinds import KINDS
from cfgeo._core.crossfit.terms.trend import TrendTerm
from cfgeo._core.crossfit.variances import Score
from cfgeo._core.sites import Sites, distinct_sites
from cfgeo._core.threads import Pool
from cfgeo._core.types import CHANGING, TIME, Glm, Options, Problem, Progress

KERNEL = "gaussian"  # on a lattice, the exponential kernel predicts smooth fields worse
DECAY = 0.5  # with joint fitting, smaller steps cost time and gain next to nothing

ROUGH_ITERATIONS = 3  # from good variances, enough to tell which way the field's shape should move
_LEAST_START = 0.01  # of the mean band: a band that had vanished may be needed on the new ladder


@dataclass(frozen=True)
class WarmStart:
    """The variances of an earlier fit."""

    log_spacing: Array  # of the field's bands, coarsest first
    bands: Array
    noise: Array

    def apply(self, outer: OuterIterations) -> None:
        bands = np.maximum(self.bands, _LEAST_START * self.bands.mean())
        outer.field.variances.values = np.interp(-_log_spacing(outer.field.ladder), -self.log_spacing, bands)
        outer.noise.values = self.noise


@dataclass
class Settled:
    """Outer iterations that have run, with the `order` of their rows among the problem's."""

    outer: OuterIterations
    score: Score
    order: Ints

    def release(self) -> WarmStart:
        """Give up the solver's arrays, so that two fits are never in memory at once."""
        field = self.outer.field
        start = WarmStart(_log_spacing(field.ladder), field.variances.values, self.outer.noise.values)
        del self.outer
        return start


@dataclass(frozen=True)
class Settler:
    """What stays the same from one shape of the field to the next."""

    problem: Problem
    sites: Sites
    glm: Glm
    options: Options
    pool: Pool
    progress: Progress

    def settle(self, stretch: Stretch | None = None, start: WarmStart | None = None, roughly: bool = False) -> Settled:
        rng = np.random.default_rng(self.options.seed)
        sites = self.sites
        repeated = site_effects.are_repeated(self.problem, sites)
        order, levels = _arrange(self._ladder(stretch, repeated), sites, rng, self.pool)
        problem = self.problem.take(order)

        field = FieldTerm(levels, not problem.family.is_linear, rng)
        rows = levels.rows
        others = requested_terms(problem, field, rng)
        if repeated and all(term.crossed for term in others):  # or else a term of the formula is the sites' own
            others.append(site_effects.site_term(sites.of_row[order], field.variances.names[-1], rows, rng))
        outer = OuterIterations(problem, self.glm, rows, field, others, len(sites.xy), rng)
        if start is None:
            return Settled(outer, outer.run(self.progress), order)
        start.apply(outer)
        return Settled(outer, outer.run(self.nearly_done, ROUGH_ITERATIONS if roughly else None), order)

    def nearly_done(self, share: float) -> None:
        """The progress of any run but the first: nobody knows how many will follow."""
        self.progress(1.0)

    def _ladder(self, stretch: Stretch | None, repeated: bool) -> Ladder:
        sites = self.sites if stretch is None else distinct_sites(stretch.forward(self.sites.xy), self.pool)
        ladder = build_ladder(sites, self.options.decay or DECAY, self.options.kernel == "exponential", repeated)
        return replace(ladder, stretch=stretch)


def requested_terms(problem: Problem, field: FieldTerm, rng: np.random.Generator) -> list[Term]:
    """Those that the problem asks for beside the `field`, from the broadest to the most local."""
    levels = field.levels
    requests = [asked for asked in problem.terms if asked.kind in KINDS]
    others = [KINDS[asked.kind].start(asked, problem, levels, rng) for asked in requests]
    if CHANGING in problem.terms:
        periods = Periods.of(problem.inputs[TIME])
        others.append(TrendTerm(periods, levels.rows, rng))
        others.append(changing_term(field, problem.xy, periods, not problem.family.is_linear, rng))
    others.sort(key=lambda term: not term.crossed)
    return others


def _arrange(ladder: Ladder, sites: Sites, rng: np.random.Generator, pool: Pool) -> tuple[Ints, Levels]:
    """The solver's order of the rows, and those rows on the ladder, with a random fold for each site."""
    site = sites.of_row[sites.order]
    place = row_order(ladder, sites.xy.take(site, axis=0), pool)
    site = site[place]
    fold = rng.permuted((np.arange(len(sites.xy)) % FOLDS).astype(np.uint8))
    return sites.order[place], Levels(ladder, sites.xy.take(site, axis=0), Rows(fold[site], pool))


def _log_spacing(ladder: Ladder) -> Array:
    return np.log(ladder.spacing) @ ladder.bands
