"""A term `s(x)` fitted to training rows: its plain columns, and the penalised ones of each of its curves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cfgeo._formula.columns import Level
from cfgeo._formula.functions import Array
from cfgeo._formula.penalised import Curve
from cfgeo._formula.splines import FEWEST_VALUES, Spline, count_values, is_squeezed
from cfgeo.errors import InputError

Plain = tuple[int, str]
"""A column without a penalty: the position of its spline, and "mean" or "linear"."""

By = NDArray[Any] | None
"""Each row's category, as a position among the levels, or its multiplier."""


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """One spline, or one for each of the `levels` of `by`."""

    term: Curve
    levels: Sequence[Level] | None
    splines: tuple[Spline, ...]
    plain: tuple[Plain, ...]

    @classmethod
    def learn(cls, term: Curve, levels: Sequence[Level] | None, x: Array, by: By, means: Sequence[int]) -> Self:
        """Fit to finite rows. The splines at the positions `means` get a column for their overall level."""
        splines = []
        for name, (rows, factor) in zip(_names(term, levels), _shares(levels, by, len(x)), strict=True):
            _check_spread(term, name, x[rows])
            _check_values(term, name, count_values(x[rows], term.period))
            splines.append(Spline.learn(x[rows], factor**2, term.k, term.period))
        lines = [(i, "linear") for i in range(len(splines)) if term.period is None]
        return cls(term, levels, tuple(splines), (*((i, "mean") for i in means), *lines))

    @property
    def names(self) -> list[str]:
        """Of the splines."""
        return _names(self.term, self.levels)

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(name for expression in self.term.expressions for name in expression.variables)

    @property
    def plain_names(self) -> list[str]:
        return [f"{self.names[i]}[{kind}]" for i, kind in self.plain]

    @property
    def width(self) -> int:
        """The number of penalised columns."""
        return sum(spline.width for spline in self.splines)

    def fill(self, x: Array, by: By, plain: Array, penalised: Array) -> None:
        """Write the columns into two blocks of zeros."""
        start = 0
        for i, (spline, (rows, factor)) in enumerate(zip(self.splines, _shares(self.levels, by, len(x)), strict=True)):
            basis = spline(x[rows])
            basis *= factor[:, None]
            penalised[rows, start : start + spline.width] = basis
            start += spline.width
            for kind, values in (("mean", factor), ("linear", factor * (x[rows] - spline.centre))):
                if (i, kind) in self.plain:
                    plain[rows, self.plain.index((i, kind))] = values

    def to_state(self) -> dict[str, Any]:
        return {"splines": [spline.to_state() for spline in self.splines], "plain": [list(one) for one in self.plain]}

    @classmethod
    def from_state(cls, term: Curve, levels: Sequence[Level] | None, state: dict[str, Any]) -> Self:
        """Raises `ValueError` for a state that `to_state` could not have written."""
        splines = tuple(Spline.from_state(saved, term.period is not None) for saved in state["splines"])
        plain = tuple((int(i), str(kind)) for i, kind in state["plain"])
        possible = {(i, kind) for i in range(len(splines)) for kind in ("mean", "linear")}
        if len(splines) != len(_names(term, levels)) or not possible.issuperset(plain):
            raise ValueError("a curve is malformed")
        return cls(term, levels, splines, plain)


def _names(term: Curve, levels: Sequence[Level] | None) -> list[str]:
    return [term.name] if levels is None else [f"{term.name}[{level}]" for level in levels]


def _shares(levels: Sequence[Level] | None, by: By, count: int) -> Iterator[tuple[Any, Array]]:
    """The rows that each spline acts on, and what it is multiplied by there."""
    if by is None:
        yield slice(None), np.ones(count)
    elif levels is None:
        yield by != 0, by[by != 0]
    else:
        for level in range(len(levels)):
            rows = np.flatnonzero(by == level)
            yield rows, np.ones(len(rows))


def _check_spread(term: Curve, name: str, x: Array) -> None:
    if len(x) and is_squeezed(x, term.period):
        typical = float(np.median(x))
        wild = x[np.abs(x - typical).argmax()]
        raise InputError(
            f"{name} cannot bend where the data are: {term.x.text} is typically {typical:.3g}, but reaches {wild:.3g}. "
            "Correct the wild values, or fit the curve to its logarithm."
        )


def _check_values(term: Curve, name: str, count: int) -> None:
    x = term.x.text
    found = f"{x} has only {count}" + ("" if term.period is None else " within the period")
    found += "" if term.by is None else " there"
    if count < FEWEST_VALUES:
        cure = f"Write {x} or factor({x}) instead" + ("." if name == term.name else ", or merge that category.")
        raise InputError(f"{name} needs at least {FEWEST_VALUES} distinct values, and {found}. {cure}")
    if term.k is not None and term.k > count + (term.period is not None):
        raise InputError(f"{name} has k={term.k}, but {found} distinct values. Lower k, or leave it out.")
