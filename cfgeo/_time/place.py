"""Where some times come from, for messages."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfgeo.errors import name_rows, option

_LONGEST = 40  # characters of a value in a message


@dataclass(frozen=True)
class Place:
    """A column of a table or, if it has no name, the times given as an argument."""

    values: pd.Series

    @property
    def is_argument(self) -> bool:
        return self.values.name is None

    @property
    def name(self) -> str:
        return option("time") if self.is_argument else f"Column {self.values.name!r}"

    def example(self, rows: NDArray[np.bool_]) -> str:
        """The first of these values, and its row."""
        first = np.arange(len(rows)) == np.argmax(rows)
        value: Any = self.values[first].iloc[0]
        shown = repr(value[:_LONGEST]) if isinstance(value, str) else str(value)[:_LONGEST].removesuffix(".0")
        return shown if self.is_argument else f"{shown} in {name_rows(self.values.index, first)}"

    def holds(self, rows: NDArray[np.bool_]) -> str:
        """The start of a message about the first of these values."""
        return self.name + f" holds {self.example(rows)}"
