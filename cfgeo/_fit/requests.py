"""A formula's penalised terms, and what they need of each row, as the engine takes them."""

from typing import Any

import pandas as pd
from numpy.typing import NDArray

from cfgeo._core.types import Request, slope_input
from cfgeo._formula import FittedFormula
from cfgeo._formula.evaluate import evaluate


def requests_of(formula: FittedFormula) -> tuple[Request, ...]:
    names = formula.term_names
    slopes = [Request(term.name, "slope", (names.index(term.x.text),), term.x.text) for term in formula.parsed.slopes]
    return (*slopes, *(Request(known.term.name, "groups") for known in formula.groups))


def term_inputs(formula: FittedFormula, table: pd.DataFrame) -> dict[str, NDArray[Any]]:
    """The `inputs` of these rows. One whose group is new, missing or not given is in no fitted group."""
    inputs: dict[str, NDArray[Any]] = {}
    for known in formula.groups:
        inputs[known.term.name] = known.codes(table)
        if known.term.slope is not None:
            inputs[slope_input(known.term.name)] = evaluate(known.term.slope, table)
    return inputs | {term.name: evaluate(term.x, table) for term in formula.parsed.slopes}
