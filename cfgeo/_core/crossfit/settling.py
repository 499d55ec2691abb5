"""Lay the rows on a ladder, build the terms, and settle their variances: afresh, or from those of an earlier fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from cfgeo._core.arrays import Array, Positions
from cfgeo._core.crossfit.lattice.ladder import Ladder, build_ladder
from cfgeo._core.crossfit.lattice.levels import Levels, row_order
from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.lean import is_lean, lanes_for, reordered
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.protocol import Term
from cfgeo._core.crossfit.rows import Rows, fold_count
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


class Start(Protocol):
    def apply(self, outer: OuterIterations, order: Positions) -> None:
        """Set where the iterations begin. Their rows are the problem's in that `order`."""


@dataclass(frozen=True)
class WarmStart:
    """An earlier fit of the same rows, on another ladder."""

    log_spacing: Array  # of the field's bands, coarsest first
    bands: Array
    others: dict[str, float]  # the other variances
    is_led: bool
    link: Array | None  # (2, rows): its mean and variance, in the problem's order, if that saves iterations

    def apply(self, outer: OuterIterations, order: Positions) -> None:
        outer.components.take(self.others)
        bands = np.maximum(self.bands, _LEAST_START * self.bands.mean())
        outer.field.variances.values = np.interp(-_log_spacing(outer.field.ladder), -self.log_spacing, bands)
        outer.is_led = self.is_led
        if self.link is not None:
            outer.start_at(*self.link[:, order])


@dataclass
class Settled:
    """Outer iterations that have run, with the `order` of their rows among the problem's."""

    outer: OuterIterations
    score: Score
    order: Positions
    is_led: bool = False  # by a pilot fit

    def release(self) -> WarmStart:
        """Give up the solver's arrays, so that two fits are never in memory at once."""
        outer = self.outer
        del self.outer
        link = None
        if self.is_led and not outer.family.is_linear:
            link = np.empty((2, len(self.order)))
            link[:, self.order] = outer.posterior.cavity_mean, outer.posterior.cavity_variance
        # Without a pilot's head start, other terms do better afresh: they had made up for the field's wrong shape.
        kept = outer.components if self.is_led else outer.noise
        others = dict(zip(kept.names, kept.values.tolist(), strict=True))
        return WarmStart(_log_spacing(outer.field.ladder), outer.field.variances.values, others, self.is_led, link)


@dataclass(frozen=True)
class Settler:
    """What stays the same from one shape of the field to the next."""

    problem: Problem
    sites: Sites
    glm: Glm
    options: Options
    pool: Pool
    progress: Progress

    def settle(self, stretch: Stretch | None = None, start: Start | None = None, roughly: bool = False) -> Settled:
        return self.run(*self.set_up(stretch), start, roughly)

    def set_up(self, stretch: Stretch | None = None) -> tuple[OuterIterations, Positions]:
        """The iterations before any has run, and the order of their rows."""
        rng = np.random.default_rng(self.options.seed)
        sites = self.sites
        repeated = self.is_repeated
        order, levels = _arrange(self._ladder(stretch, repeated), sites, rng, self.pool, lanes_for(self.problem))
        problem = reordered(self.problem, order)

        field = FieldTerm(levels, not problem.family.is_linear, rng)
        rows = levels.rows
        others = requested_terms(problem, field, rng)
        if repeated and all(term.crossed for term in others):  # or else a term of the formula is the sites' own
            others.append(site_effects.site_term(sites.of_row[order], field.variances.names[-1], rows, rng))
        return OuterIterations(problem, self.glm, rows, field, others, len(sites.xy), rng), order

    def run(self, outer: OuterIterations, order: Positions, start: Start | None, roughly: bool = False) -> Settled:
        if start:
            start.apply(outer, order)
        if is_lean(self.problem):
            self.sites.shrink()
        is_led = outer.is_led
        is_first = not isinstance(start, WarmStart)
        progress = self.progress if is_first else self.nearly_done
        score = outer.run(progress, ROUGH_ITERATIONS if roughly else None, may_give_up=is_first)
        return Settled(outer, score, order, is_led)

    def nearly_done(self, share: float) -> None:
        """The progress of any run but the first: nobody knows how many will follow."""
        self.progress(1.0)

    @cached_property
    def is_repeated(self) -> bool:
        return site_effects.are_repeated(self.problem, self.sites)

    def _ladder(self, stretch: Stretch | None, repeated: bool) -> Ladder:
        if stretch is None:
            return self._plain_ladder
        return replace(self._built(distinct_sites(stretch.forward(self.sites.xy), self.pool)), stretch=stretch)

    @cached_property
    def _plain_ladder(self) -> Ladder:
        return self._built(self.sites)

    def _built(self, sites: Sites) -> Ladder:
        sharp = self.options.kernel == "exponential"
        rows = 0 if CHANGING in self.problem.terms else len(self.problem.y)
        return build_ladder(sites, self.options.decay or DECAY, sharp, self.is_repeated, rows)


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


def _arrange(
    ladder: Ladder, sites: Sites, rng: np.random.Generator, pool: Pool, width: int
) -> tuple[Positions, Levels]:
    """The solver's order of the rows, and those rows on the ladder, with a random fold for each site."""
    site = sites.of_row[sites.order]
    place = row_order(ladder, sites.xy.take(site, axis=0), pool)
    site = site[place]
    fold = rng.permuted((np.arange(len(sites.xy)) % fold_count(width)).astype(np.uint8))
    return sites.order[place], Levels(ladder, sites.xy.take(site, axis=0), Rows(fold[site], pool, width))


def _log_spacing(ladder: Ladder) -> Array:
    return np.log(ladder.spacing) @ ladder.bands
