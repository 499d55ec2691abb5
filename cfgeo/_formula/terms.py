"""Parse a whole formula into its response, terms and offsets, without looking at any data."""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError

from cfgeo._formula.functions import BASES, LEARNING
from cfgeo._formula.syntax import Call, Column, Constant, Expression, Node, is_call, parse_expression, python_tree, walk
from cfgeo._formula.tokens import Token, closing, tokenize
from cfgeo.errors import InputError

MAX_COLUMNS = 500  # the design is dense, and a fit's time grows with the square of its width
MAX_ORDER = 6  # variables in one interaction, whose expansion doubles with each
_MAX_PRODUCTS = 5_000  # formed while the terms are expanded, before duplicates go

Term = tuple[int, ...]
"""Positions in `Formula.factors`, multiplied together. The intercept is `()`."""


@dataclass(frozen=True)
class Formula:
    """A formula that has passed the allowlist."""

    text: str
    response: Expression
    factors: tuple[Expression, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]

    @property
    def variables(self) -> list[str]:
        """The columns that the right-hand side needs, offsets included."""
        return _variables((*self.factors, *self.offsets))

    @property
    def offset_variables(self) -> list[str]:
        return _variables(self.offsets)

    @property
    def factor_variables(self) -> list[str]:
        """The columns that stand alone inside `factor()`."""
        calls = [factor.node for factor in self.factors if isinstance(factor.node, Call)]
        inner = [call.arguments[0] for call in calls if call.function == "factor"]
        return [node.name for node in inner if isinstance(node, Column)]

    @property
    def all_variables(self) -> list[str]:
        return _variables((self.response, *self.factors, *self.offsets))

    @property
    def compared_numbers(self) -> list[float]:
        """The numbers that the formula looks for, as in `ifelse(x == -9999, 0, x)`."""
        nodes = [node for part in (self.response, *self.factors, *self.offsets) for node in walk(part.node)]
        calls = [node for node in nodes if isinstance(node, Call)]
        sides = [side for call in calls if call.function in ("==", "!=") for side in call.arguments]
        values = [side.value for side in sides if isinstance(side, Constant)]
        values += [value for call in calls if call.function == "in" for value in dict(call.options)["values"]]
        return [value for value in values if isinstance(value, float)]

    @property
    def has_trials(self) -> bool:
        return is_call(self.response.node, "cbind")


def parse(text: str) -> Formula:
    """Parse an R-style formula. Nothing in it is evaluated.

    >>> parse("cases ~ log(`floor area`) * use + offset(log(pop))").variables
    ['floor area', 'use', 'pop']
    """
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'cases ~ pop + com', not {type(text).__name__}.")
    tokens = tokenize(text)
    tildes = [i for i, token in enumerate(tokens) if token.is_operator("~")]
    if len(tildes) != 1 or tildes[0] in (0, len(tokens) - 1):
        raise InputError(f"The formula {text!r} must read 'response ~ terms'. Write 'y ~ 1' for no covariates.")
    response = parse_expression(tokens[: tildes[0]], text)
    skeleton, factors = _skeleton(tokens[tildes[0] + 1 :], text)
    terms = _expand(skeleton, text)
    offsets = [i for i, factor in enumerate(factors) if is_call(factor.node, "offset")]
    for i in offsets:
        if [term for term in terms if i in term] != [(i,)]:
            raise InputError(f"{factors[i].text} can only be added to the other terms, with '+'.")
    kept = sorted({i for term in terms for i in term} - set(offsets))
    formula = Formula(
        text.strip(),
        response,
        tuple(factors[i] for i in kept),
        tuple(tuple(kept.index(i) for i in term) for term in terms if not set(term) & set(offsets)),
        tuple(factors[i] for i in offsets),
    )
    _check_roles(formula)
    return formula


def _variables(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.variables))


def _skeleton(tokens: Sequence[Token], text: str) -> tuple[list[str], list[Expression]]:
    """The right-hand side with an alias `f0`, `f1`, ... for each distinct name or call, and what they stand for."""
    parts: list[str] = []
    factors: list[Expression] = []
    aliases: dict[Node, str] = {}
    start = 0
    while start < len(tokens):
        token = tokens[start]
        end = start + 1
        if token.kind in ("name", "quoted") and token[:2] != ("name", "."):
            if end < len(tokens) and tokens[end].is_operator("("):
                end = closing(tokens, end) + 1
            factor = parse_expression(tokens[start:end], text)
            if factor.node not in aliases:
                aliases[factor.node] = f"f{len(factors)}"
                factors.append(factor)
            parts.append(aliases[factor.node])
        else:
            parts.append(_term_operator(token, parts[-1] if parts else ""))
        start = end
    return parts, factors


def _term_operator(token: Token, previous: str) -> str:
    if token.is_operator("^", "**"):
        return "**"
    if token.is_operator("+", "-", "*", ":", "/", "%in%", "(", ")"):
        return token.text
    if token.kind == "number" and token.text in (list("123456") if previous == "**" else ("0", "1")):
        return token.text
    if token.is_operator("|", "||"):
        raise InputError("Random effects such as (1 | g) are not supported. Use factor(g) for a fixed effect.")
    if token.text == ".":
        raise InputError("'.' for all other columns is not supported. Name each covariate.")
    raise InputError(
        f"{token.text!r} cannot stand between the terms of a formula. Put arithmetic and comparisons inside I(), as "
        "in I(x / 1000), and unusual column names in backticks."
    )


def _expand(skeleton: list[str], text: str) -> list[Term]:
    try:
        python = " ".join("@" if part in (":", "%in%") else part for part in skeleton)
        if _products(python_tree(python)) > _MAX_PRODUCTS:
            raise RecursionError
        expanded = formulaic.SimpleFormula.from_spec(" ".join(skeleton))
    except (RecursionError, MemoryError):
        raise InputError(f"The formula expands to too many terms; the limit is {MAX_COLUMNS} coefficients.") from None
    except (SyntaxError, FormulaicError):
        raise InputError(f"The terms of {text!r} cannot be read. Check the operators and parentheses.") from None
    terms = [tuple(int(f.expr[1:]) for f in term.factors if f.expr.startswith("f")) for term in expanded]  # type: ignore[union-attr]
    if len(terms) > MAX_COLUMNS or max(map(len, terms), default=0) > MAX_ORDER:
        raise InputError(f"A formula is limited to {MAX_COLUMNS} terms and to interactions of {MAX_ORDER} variables.")
    return terms


def _products(tree: ast.expr) -> int:
    """An upper bound on the work of expanding the terms, so that `a*b*c*...` is refused at once."""
    match tree:
        case ast.Name() | ast.Constant():
            return 1
        case ast.UnaryOp(_, operand):
            return _products(operand)
        case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
            if isinstance(left, ast.Name):
                raise InputError("Between terms, '^' makes interactions, so x^2 is just x. Write I(x^2) for a power.")
            return min(_products(left) ** max(power, 1), _MAX_PRODUCTS + 1)
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Div(), right):
            return _products(left) + _products(right)
        case ast.BinOp(left, ast.MatMult(), right):
            return _products(left) * _products(right)
        case ast.BinOp(left, ast.Mult(), right):
            return (_products(left) + 1) * (_products(right) + 1) - 1
    raise SyntaxError


def _check_roles(formula: Formula) -> None:
    for expression in (formula.response, *formula.factors):
        if not expression.variables:
            raise InputError(f"{expression.text} in the formula names no column. Put column names in backticks.")
    for expression in (formula.response, *formula.offsets):
        if expression.calls(*LEARNING):
            raise InputError(f"{expression.text}: {', '.join(LEARNING)} are for covariates. Compute it as a column.")
    if formula.response.calls("offset", *BASES):
        raise InputError("offset() belongs on the right of '~'.")
    if any(factor.calls("cbind") for factor in formula.factors):
        raise InputError("cbind() belongs on the left of '~'.")
    if any(factor.node == formula.response.node for factor in formula.factors):
        raise InputError(f"{formula.response.text} is on both sides of the formula. Remove it from the right.")
    if not formula.terms:
        raise InputError("The formula has neither an intercept nor a covariate. Remove the '0' or '- 1'.")
