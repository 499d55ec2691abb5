"""The terms whose coefficients are penalised, as a formula spells them: groups, curves and varying slopes."""

from collections.abc import Sequence
from dataclasses import dataclass

from cfgeo._formula.functions import BASES
from cfgeo._formula.syntax import Call, Column, Constant, Expression, is_call, parse_expression
from cfgeo._formula.tokens import Token, split
from cfgeo.errors import InputError

KNOTS = range(4, 101)  # a cubic takes four; a fit's time grows with the square of the number

_CURVE_OPTIONS = ("by", "k", "period")
_INSTEAD_OF_BASIS = (
    "The basis is always a cubic spline. Leave bs out; for bs='cc' give period=, and for bs='re' write (1 | g)."
)


@dataclass(frozen=True)
class Groups:
    """`(1 | a:b)` or `(0 + x | a:b)`: an effect for each combination of the `keys`."""

    keys: tuple[Expression, ...]
    slope: Expression | None

    @property
    def label(self) -> str:
        return ":".join(key.text for key in self.keys)

    @property
    def name(self) -> str:
        return f"({'1' if self.slope is None else '0 + ' + self.slope.text} | {self.label})"

    @property
    def identity(self) -> object:
        return frozenset(key.node for key in self.keys), self.slope and self.slope.node


@dataclass(frozen=True)
class Curve:
    """`s(x, by=, k=, period=)`."""

    x: Expression
    by: Expression | None = None
    k: int | None = None
    period: float | None = None

    @property
    def name(self) -> str:
        """Without `k`, and with `period` only as a mark, so that a trend can stand beside a season."""
        cycle = "" if self.period is None else f", period={self.period:g}"
        return f"s({self.x.text}{'' if self.by is None else ', by=' + self.by.text}{cycle})"

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (self.x,) if self.by is None else (self.x, self.by)

    @property
    def identity(self) -> object:
        return self.x.node, self.by and self.by.node, self.period


@dataclass(frozen=True)
class VaryingSlope:
    """`svc(x)`."""

    x: Expression

    @property
    def name(self) -> str:
        return f"svc({self.x.text})"

    @property
    def identity(self) -> object:
        return self.x.node


Penalised = Groups | Curve | VaryingSlope


def read_call(tokens: Sequence[Token], formula: str) -> Curve | VaryingSlope:
    """The term that the tokens of one call of `s` or `svc` stand for."""
    text = formula[tokens[0].start : tokens[-1].end]
    positional: list[Expression] = []
    named: dict[str, Expression] = {}
    for argument in split(tokens[2:-1], ","):
        is_named = len(argument) > 1 and argument[1].is_operator("=")
        value = argument[2:] if is_named else argument
        if not value or (is_named and argument[0].text in named):
            raise InputError(f"{text} has an empty or repeated argument. Write it as in {tokens[0].text}(x).")
        if is_named:
            named[argument[0].text] = parse_expression(value, formula, True)
        else:
            positional.append(parse_expression(value, formula, True))
    if tokens[0].text == "s":
        return _curve(text, positional, named)
    if named or len(positional) != 1:
        raise InputError(f"{text} must hold one covariate and no options. Write svc(a) + svc(b) for two slopes.")
    return VaryingSlope(one_number(positional[0], text))


def one_number(expression: Expression, term: str) -> Expression:
    """Refuse what cannot give one number for each row."""
    if is_call(expression.node, "factor", "offset", "cbind", *BASES):
        raise InputError(f"{term} needs one number for each row, which {expression.text} is not. Use a numeric column.")
    return expression


def group_key(expression: Expression, term: str) -> Expression:
    """`factor(g)` is `g`: a key is a category anyway."""
    node = expression.node
    if isinstance(node, Call) and node.function == "factor":
        inner = node.arguments[0]
        return Expression(inner.name if isinstance(inner, Column) else expression.text, inner)
    return one_number(expression, term)


def _curve(text: str, positional: list[Expression], named: dict[str, Expression]) -> Curve:
    if len(positional) != 1:
        raise InputError(
            f"{text} must hold one covariate, and options by name, as in s(x, k=20). Write s(a) + s(b) for two "
            "curves; the coordinates need no term, since the spatial field is always there."
        )
    if unknown := [name for name in named if name not in _CURVE_OPTIONS]:
        cure = _INSTEAD_OF_BASIS if unknown[0] == "bs" else "The options are by, k and period."
        raise InputError(f"{text} has no option {unknown[0]!r}. {cure}")
    k = _number(named.get("k"))
    if k is not None and k not in KNOTS:
        raise InputError(f"In {text}, k must be a whole number from {KNOTS[0]} to {KNOTS[-1]}. Or leave it out.")
    period = _number(named.get("period"))
    if period is not None and not 0 < period < float("inf"):
        raise InputError(f"In {text}, period must be a positive number in the covariate's unit, such as 365.")
    by = named.get("by")
    if by is not None and not is_call(by.node, "factor"):
        one_number(by, text)
    return Curve(one_number(positional[0], text), by, None if k is None else int(k), period)


def _number(option: Expression | None) -> float | None:
    """NaN for anything but a plain number."""
    if option is None:
        return None
    node = option.node
    return node.value if isinstance(node, Constant) and isinstance(node.value, float) else float("nan")
