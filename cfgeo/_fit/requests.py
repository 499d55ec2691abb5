"""A formula's penalised terms, and what they need of each row, as the engine takes them."""

from typing import Any

import pandas as pd
from numpy.typing import NDArray

from cfgeo._core.types import Request, slope_input
from cfgeo._formula import FittedFormula


def requests_of(formula: FittedFormula) -> tuple[Request, ...]:
    """Curves, varying slopes and groups, in that order."""
    requests = [Request(name, "curve", tuple(span)) for name, span in formula.penalised_columns.items()]
    for term in formula.parsed.slopes:
        column = formula.coefficient_names.index(formula.encoding_of(term.x).expression.text)
        requests.append(Request(term.name, "slope", (column,), term.x.text))
    return (*requests, *(Request(known.term.name, "groups") for known in formula.groups))


def term_inputs(formula: FittedFormula, table: pd.DataFrame) -> dict[str, NDArray[Any]]:
    """The `inputs` of these rows. One whose group is new, missing or not given is in no fitted group."""
    inputs: dict[str, NDArray[Any]] = {}
    for known in formula.groups:
        inputs[known.term.name] = known.codes(table)
        if known.term.slope is not None:
            inputs[slope_input(known.term.name)] = formula.numbers(known.term.slope, table).copy()
    return inputs | {term.name: formula.numbers(term.x, table).copy() for term in formula.parsed.slopes}
