"""What a formula does with each variable, which decides how it is sampled."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from cfgeo._formula import Formula
from cfgeo._formula.hurdle import HurdleFormula
from cfgeo._formula.syntax import Call, Column, Constant, Node, is_call, walk

_LOGS = ("log", "log2", "log10", "log1p")
_MATCHES = ("factor", "==", "!=", "in")


@dataclass(frozen=True)
class Roles:
    names: Sequence[str]
    categorical: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # with the levels that are known so far
    exposures: Collection[str] = ()  # counts, such as a population, that the expected response is proportional to
    numbers: Collection[str] = ()  # those that enter a term as quantities, unless `as.numeric` vouches for that
    coded: Collection[str] = ()  # those that are only matched against codes, as in `I(cover == 4)`
    expected: Sequence[float] = ()  # numbers that the formula looks for, as in `ifelse(x == -9999, 0, x)`

    @classmethod
    def of(cls, formula: Formula, fitted_levels: Mapping[str, Sequence[Any]] | None = None) -> Self:
        """Before a fit, the only levels known are those that the formula spells out, as in `cover == "Forest"`."""
        if isinstance(formula, HurdleFormula):
            return cls._of_both(cls.of(formula.amount, fitted_levels), cls.of(formula.presence, fitted_levels))
        keys = {key.node for key in formula.keys}
        levels = _spelt_levels(formula) if fitted_levels is None else fitted_levels
        levels = {name: [] for name in formula.group_variables if Column(name) in keys} | dict(levels)
        numbers = {name for factor in formula.covariates for name in _quantities(factor.node, "as.numeric")} - set(
            levels
        )
        parts = (*formula.covariates, *formula.offsets)
        coded = set(formula.required_variables) - {name for part in parts for name in _quantities(part.node)}
        return cls(formula.variables, levels, _exposures(formula), numbers, coded, formula.compared_numbers)

    @classmethod
    def _of_both(cls, one: "Roles", other: "Roles") -> Self:
        """A variable is only a code if neither formula takes it for more."""
        names = list(dict.fromkeys([*one.names, *other.names]))
        quantities = {name for roles in (one, other) for name in roles.names if name not in roles.coded}
        return cls(
            names,
            {**one.categorical, **other.categorical},
            list(dict.fromkeys([*one.exposures, *other.exposures])),
            {*one.numbers, *other.numbers},
            set(names) - quantities,
            [*one.expected, *other.expected],
        )


def _columns(node: Node) -> list[str]:
    return [part.name for part in walk(node) if isinstance(part, Column)]


def _spelt_levels(formula: Formula) -> dict[str, list[str]]:
    levels: dict[str, list[str]] = {name: [] for name in formula.factor_variables}
    for call in (node for factor in formula.covariates for node in walk(factor.node) if isinstance(node, Call)):
        given = [part.value for part in call.arguments if isinstance(part, Constant)]
        given += [value for _, value in call.options]
        flat = [level for value in given for level in (value if isinstance(value, tuple) else (value,))]
        words = [level for level in flat if isinstance(level, str)]
        for part in call.arguments:
            if words and isinstance(part, Column) and is_call(call, *_MATCHES):
                levels.setdefault(part.name, []).extend(words)
    return levels


def _quantities(node: Node, *skipped: str) -> list[str]:
    """The columns of a term, except those that it matches against codes or hands to a `skipped` function."""
    if isinstance(node, Call):
        is_match = is_call(node, *_MATCHES) and sum(not isinstance(part, Constant) for part in node.arguments) == 1
        arguments = [part for part in node.arguments if not (is_match and isinstance(part, Column))]
        return [] if is_call(node, *skipped) else [name for part in arguments for name in _quantities(part, *skipped)]
    return _columns(node)


def _exposures(formula: Formula) -> list[str]:
    """The variables of `offset(log(...))`. Beside an area, as in `log(density * area)`, they are not counts."""
    logs = [node for offset in formula.offsets for node in walk(offset.node) if is_call(node, *_LOGS)]
    names = list(dict.fromkeys(name for node in logs for name in _columns(node)))
    return [] if len(names) > 1 and any("area" in name.lower() for name in names) else names
