"""Missing-value codes and fill values among the numbers of a fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfgeo._core.arrays import Array
from cfgeo._formula import Formula, columns
from cfgeo._formula.missing_codes import show, suspect_codes
from cfgeo._formula.syntax import Call, Column, walk
from cfgeo.errors import name_rows, some, warn


def warn_of_codes(
    parsed: Formula, table: pd.DataFrame, weights: Array | None, weights_column: str | None, used: NDArray[np.bool_]
) -> None:
    """One warning for the codes in the response, covariates, offsets and weights of the `used` rows."""
    expected = parsed.compared_numbers
    found = []
    numeric = list(_numeric_columns(parsed, table))
    if weights is not None and weights_column not in table.columns:
        numeric.append(("the weight" if weights_column is None else repr(weights_column), weights, False))
    for name, values, are_classes in numeric:
        codes = suspect_codes(values if used.all() else values[used], expected)
        if are_classes:  # 99 is a usual name for the class "other"
            codes = [code for code in codes if code < -1]
        if codes:
            rows = name_rows(table.index, np.isin(values, codes) & used)
            found.append(f"{name} holds {some([show(code) for code in codes])} in {rows}")
    if found:
        warn(
            f"Some values look like codes for missing data, and are taken as they are: {'; '.join(found)}. "
            "If they mark missing data, set them to NaN or empty those cells."
        )


def _numeric_columns(parsed: Formula, table: pd.DataFrame) -> Iterator[tuple[str, Array, bool]]:
    """Each column's name in a message, its values, and whether they are classes."""
    nodes = {node for part in (parsed.response, *parsed.covariates, *parsed.offsets) for node in walk(part.node)}
    for name in table.columns:
        if name in parsed.group_variables and name not in parsed.response.variables:
            continue  # identifiers may be any numbers
        if columns.holds_numbers(table[name]):
            yield repr(name), columns.numbers(table[name]), name in parsed.factor_variables
        elif Call("as.numeric", (Column(name),)) in nodes:
            converted = pd.to_numeric(table[name].astype(object), errors="coerce")
            yield repr(name), columns.numbers(converted), False
