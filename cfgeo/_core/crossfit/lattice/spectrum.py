"""The variances of a field's bands of scales, and their smoothness prior."""

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.variances import Prior, Variances

_STEEPEST_FALL = 64.0  # from one band to the next: a smoother field would stall the solver
_MAX_BAND = 25.0  # under a curved link, a larger variance is separation
_MAX_LINEAR_BAND = 1e4  # times the variance that the covariates leave: only a solver that has failed asks for more

# The coarsest bands rest once they hold next to none of the variance and of the degrees of freedom.
_RESTING_VARIANCE = 0.01
_RESTING_EDF = 0.002


class ScaleVariances(Variances):
    """One variance per band, coarsest first. The prior lets weak scales borrow from their neighbours."""

    is_doubted = True
    caution = 0.25  # with it, tests of a smooth covariate at 30 sites keep their level; see docs/accuracy.md

    def __init__(self, term: str, count: int, curved_link: bool, start: float) -> None:
        super().__init__({f"{term}, band {band + 1}": start / count for band in range(count)})
        self._largest = _MAX_BAND if curved_link else _MAX_LINEAR_BAND

    def priors(self) -> list[Prior]:
        names = self.names
        slopes = [{coarser: -1.0, finer: 1.0} for coarser, finer in zip(names, names[1:], strict=False)]
        bends = [{a: 1.0, b: -2.0, c: 1.0} for a, b, c in zip(names, names[1:], names[2:], strict=False)]
        return [
            # The spectrum bends gently and downwards, but may have a sharp peak.
            *(Prior(bend, centre=-0.4, scale=1.2, df=4) for bend in bends),
            # Finer scales tend to be weaker.
            *(Prior(slope, centre=-1.0, scale=2.5, df=100) for slope in slopes),
            # The coarsest is hard to tell from the intercept, so it follows the next.
            Prior(slopes[0], centre=-0.5, scale=0.7, df=100),
        ]

    def update(self, values: Array) -> None:
        fall = _STEEPEST_FALL ** np.arange(len(values))
        self.values = np.maximum.accumulate(np.minimum(values, self._largest) * fall) / fall
        small = np.cumsum(self.values) < _RESTING_VARIANCE * self.values.sum()
        idle = np.cumsum(self.edf) < _RESTING_EDF * self.edf.sum()
        self.resting = self.resting | (small & idle)
