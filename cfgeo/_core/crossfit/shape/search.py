"""The search for the field's shape, which starts from a plain fit and leaves it untouched without clear evidence.

The estimate is multiplied by a share that rises from 0 to 1 with the evidence and with the size of the effect, so
that a small change in the data never makes a large one in the map.
"""

import numpy as np

from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.pilot import Lead, pilot_settler
from cfgeo._core.crossfit.settling import ROUGH_ITERATIONS, Settled, Settler
from cfgeo._core.crossfit.shape import roughness
from cfgeo._core.crossfit.shape.direction import DirectionScore, direction_score
from cfgeo._core.crossfit.shape.energies import flat_regions, regional_score
from cfgeo._core.crossfit.variances import Score

# Each pair is where the share starts to rise, and where it reaches 1.
_DIRECTION_EVIDENCE = (14.0, 28.0)  # a plain field passes the first in under one data set in 100
_LOG_RATIO = (0.15, 0.3)  # large data prove ratios too small to change a map, which are not worth more fits
_LOG_RATIO_AFTER_PILOT = (0.25, 0.4)  # that found none: each further fit is then of very many rows
_REGIONAL_EVIDENCE = (2.5, 4.0)  # in standard errors; the first is about as rare

_WORTH_A_LOOK = 2.0  # the rough regional evidence at which the exact is worked out
_MAX_ROUNDS = 6  # two to four are usual
_LONGEST_STEP = 1.2  # of the log ratio: the score is linear only nearby
_SHORT_STEP = 0.1  # of the log ratio: the loss of accuracy goes with its square
_SHORT_MOVE = 0.15  # of the regional log variances, as a root mean square
_NO_EVIDENCE = 1.0  # a step of one standard error


def settle_and_shape(settler: Settler) -> Settled:
    """Settle the variances, on a pilot first if the rows are many, and give the field any shape that is allowed."""
    options = settler.options
    pilot = pilot_settler(settler)
    settled = _after_pilot(settler, pilot) if pilot else settler.settle()
    if settled.outer.was_misled:  # from such a start the variances creep, and a fresh one is the quicker
        del settled
        settled = settler.settle()
    if options.anisotropy:
        settled = with_direction(settler, settled)
    return with_regions(settler, settled) if options.regional else settled


def _after_pilot(settler: Settler, pilot: Settler) -> Settled:
    """A pilot is too small to share among threads. So another lays out all the rows, in the hope of no direction."""

    def lead() -> tuple[Stretch | None, Lead]:
        settled = pilot.settle()
        if settler.options.anisotropy:
            settled = with_direction(pilot, settled)
        return settled.outer.field.ladder.stretch, Lead.of(settled)

    if settler.pool.threads == 1:
        return settler.settle(*lead())
    laid_out, found = settler.pool.both(settler.set_up, lead, len(settler.problem.y))
    stretch, start = found
    if stretch is None:
        return settler.run(*laid_out, start)
    del laid_out
    return settler.settle(stretch, start)


def with_direction(settler: Settler, settled: Settled) -> Settled:
    """The fit with the field stretched as the data ask. `settled` has no stretch or a pilot's, and is spent."""
    score = _direction_score(settled)
    stretch = settled.outer.field.ladder.stretch
    worthwhile = _LOG_RATIO_AFTER_PILOT if settled.is_led and stretch is None else _LOG_RATIO
    share = _share(score.evidence, _DIRECTION_EVIDENCE) * _share(float(np.hypot(*score.step)), worthwhile)
    if not share:
        return settled
    if stretch is None:
        stretch = Stretch(np.median(settler.sites.xy, axis=0), np.zeros(2))
    else:
        share = 1.0  # that there is a direction is no longer in doubt
    step = np.zeros(2)
    longest = _LONGEST_STEP
    for _ in range(_MAX_ROUNDS):
        if score.step @ step < 0:  # the last step went too far
            longest = float(np.hypot(*step)) / 2
        step = score.step * longest / max(float(np.hypot(*score.step)), longest)
        stretch = stretch.then(step)
        if np.hypot(*step) < _SHORT_STEP or score.evidence < _NO_EVIDENCE:
            break
        settled = settler.settle(stretch, settled.release(), roughly=True)
        score = _direction_score(settled)
    return settler.settle(Stretch(stretch.centre, share * stretch.log_ratio), settled.release())


def with_regions(settler: Settler, settled: Settled) -> Settled:
    """The fit with its finer levels rougher in some regions than in others, as far as the data ask."""
    outer = settled.outer
    regions = flat_regions(outer, settled.score)
    if roughness.evidence(regions, regional_score(outer, regions, roughly=True)) < _WORTH_A_LOOK:
        return settled
    local = regional_score(outer, regions)
    share = _share(roughness.evidence(regions, local), _REGIONAL_EVIDENCE)
    if not share:
        return settled

    def run(most: int | None = None) -> Score:
        outer.is_led = settled.is_led
        return outer.run(settler.nearly_done, most)

    for _ in range(_MAX_ROUNDS):
        before = regions.log_variance
        regions = roughness.revised(regions, local)
        moved = np.average((regions.log_variance - before).ravel() ** 2, weights=local.rows)
        if share**2 * moved < _SHORT_MOVE**2:
            break
        outer.field.set_regions(regions, outer.problem.xy)
        run(ROUGH_ITERATIONS)
        local = regional_score(outer, regions)
    regions = roughness.with_log_variance(regions, share * regions.log_variance, local.rows)
    is_slight = outer.field.regions is None  # one short move: the variances and the working response still hold
    outer.field.set_regions(regions, outer.problem.xy)
    return settled if is_slight else Settled(outer, run(), settled.order)


def _direction_score(settled: Settled) -> DirectionScore:
    return direction_score(settled.outer.terms, settled.outer.space.solution)


def _share(value: float, ramp: tuple[float, float]) -> float:
    return float(np.interp(value, ramp, (0.0, 1.0)))
