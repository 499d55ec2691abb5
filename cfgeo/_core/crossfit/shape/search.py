"""The search for the field's shape, which starts from a plain fit and leaves it untouched without clear evidence.

The estimate is multiplied by a share that rises from 0 to 1 with the evidence and with the size of the effect, so
that a small change in the data never makes a large one in the map.
"""

import numpy as np

from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.settling import Settled, Settler
from cfgeo._core.crossfit.shape.direction import DirectionScore, direction_score

# Each pair is where the share starts to rise, and where it reaches 1.
_DIRECTION_EVIDENCE = (14.0, 28.0)  # a plain field passes the first about once in 200 data sets
_LOG_RATIO = (0.15, 0.3)  # large data prove ratios too small to change a map, which are not worth more fits

_MAX_ROUNDS = 6  # two to four are usual
_LONGEST_STEP = 1.2  # of the log ratio: the score is linear only nearby
_SHORT_STEP = 0.1  # of the log ratio: the loss of accuracy goes with its square
_NO_EVIDENCE = 1.0  # a step of one standard error


def with_direction(settler: Settler, settled: Settled) -> Settled:
    """The fit with the field stretched as far as the data ask. `settled` is the plain one, and is spent."""
    score = _direction_score(settled)
    share = _share(score.evidence, _DIRECTION_EVIDENCE) * _share(float(np.hypot(*score.step)), _LOG_RATIO)
    if not share:
        return settled
    stretch = Stretch(np.median(settler.sites.xy, axis=0), np.zeros(2))
    for _ in range(_MAX_ROUNDS):
        length = float(np.hypot(*score.step))
        stretch = stretch.then(score.step * min(1.0, _LONGEST_STEP / length))
        if length < _SHORT_STEP or score.evidence < _NO_EVIDENCE:
            break
        settled = settler.settle(stretch, settled.release(), roughly=True)
        score = _direction_score(settled)
    return settler.settle(Stretch(stretch.centre, share * stretch.log_ratio), settled.release())


def _direction_score(settled: Settled) -> DirectionScore:
    return direction_score(settled.outer.field, settled.outer.space.solution)


def _share(value: float, ramp: tuple[float, float]) -> float:
    return float(np.interp(value, ramp, (0.0, 1.0)))
