"""What a fit knows of the zones themselves. Its `Estimate` is of the fine units."""

from dataclasses import dataclass
from typing import Self

from cfgeo._core.arrays import Array
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State


@dataclass(frozen=True)
class ZoneEstimate:
    """Arrays have a value for each fitted row. Variances are on the link scale."""

    link: Array  # the linear predictor of the zone's mean
    variance: Array  # of its error
    own: Array  # the part of `link` that is the zone's own: the mean of the variation too fine to map
    within: Array  # the mean error variance of a unit's departure from its zone, were the coefficients known
    fine: float  # the variance of that fine variation at a unit; under a curved link, its squared CV
    passing: float  # likewise, of a unit's overdispersion that does not last, where zones are observed several times

    def to_state(self) -> State:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: State, rows: int) -> Self:
        """Raises `ValueError` for a state that `to_state` could not have written."""
        arrays = {name: array_in(state, name, (rows,)) for name in ("link", "variance", "own", "within")}
        numbers = {name: number_in(state, name) for name in ("fine", "passing")}
        if min(arrays["variance"].min(), arrays["within"].min(), *numbers.values()) < 0:
            raise ValueError("a variance of the zones is negative")
        return cls(**arrays, **numbers)  # type: ignore[arg-type]
