"""What a model keeps in place of its table, when no process ever held that."""

from dataclasses import asdict, dataclass
from typing import Any, NoReturn, Self

from cfgeo._core.arrays import Array
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State
from cfgeo.errors import InputError


@dataclass(frozen=True)
class Digest:
    """Of the fitted rows. The names are those of `Fitted` and of the functions that would read the rows."""

    rows: int
    bounds: Array  # [[west, south], [east, north]]
    footprint: Array  # points among the rows, one for each bin of them, which show where the data are
    response_range: Array
    usual_error: float
    overall_rate: float
    saturated_loglik: float | None

    def to_state(self) -> State:
        return asdict(self)

    @classmethod
    def from_state(cls, state: State) -> Self:
        footprint = array_in(state, "footprint", (None, 2))
        if not len(footprint):
            raise ValueError("the data lie nowhere")
        return cls(
            rows=int(number_in(state, "rows", positive=True)),
            bounds=array_in(state, "bounds", (2, 2)),
            footprint=footprint,
            response_range=array_in(state, "response_range", (2,), finite=False),
            usual_error=number_in(state, "usual_error"),
            overall_rate=number_in(state, "overall_rate"),
            saturated_loglik=None if state["saturated_loglik"] is None else number_in(state, "saturated_loglik"),
        )


def no_table() -> InputError:
    return InputError(
        "This model was fitted on Dask and keeps no table, but this call needs the training rows. It offers "
        "predict(data), predict_grid(), summary() and its tables; for the rest, fit a part of the data in memory."
    )


class Absent:
    """Stands where the rows would be, so that any code that reaches for them gives one clear error.

    Only the `known` attributes can be read.
    """

    def __init__(self, **known: Any) -> None:
        vars(self).update(known)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as pickle and numpy ask of any object
            raise AttributeError(name)
        raise no_table()

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise no_table()

    __len__ = __getitem__ = __iter__ = __invert__ = __array__ = _refuse
