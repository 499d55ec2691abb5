"""Parse a whole formula into its response, terms and offsets, without looking at any data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from cfgeo._formula import algebra, format1
from cfgeo._formula.algebra import Term, TooManyTerms
from cfgeo._formula.functions import BASES, LEARNING
from cfgeo._formula.syntax import Call, Column, Constant, Expression, Node, is_call, parse_expression, walk
from cfgeo._formula.tokens import Token, closing, tokenize
from cfgeo.errors import InputError

MAX_COLUMNS = 500  # the design is dense, and a fit's time grows with the square of its width
MAX_ORDER = 6  # variables in one interaction, whose expansion doubles with each


@dataclass(frozen=True)
class Formula:
    """A formula that has passed the allowlist."""

    text: str
    response: Expression
    factors: tuple[Expression, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    follows_r: bool  # False for a model of format 1, which keeps the meaning that it was fitted with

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


def parse(text: str, follows_r: bool = True) -> Formula:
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
    response = parse_expression(tokens[: tildes[0]], text, follows_r)
    skeleton, factors = _skeleton(tokens[tildes[0] + 1 :], text, follows_r)
    terms = _expand(skeleton, text, follows_r)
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
        follows_r,
    )
    _check_roles(formula)
    return formula


def _variables(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.variables))


def _skeleton(tokens: Sequence[Token], text: str, follows_r: bool) -> tuple[list[str], list[Expression]]:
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
            factor = parse_expression(tokens[start:end], text, follows_r)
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


def _expand(skeleton: list[str], text: str, follows_r: bool) -> list[Term]:
    try:
        terms = algebra.expand(skeleton) if follows_r else format1.expand(skeleton)
    except TooManyTerms:
        raise InputError(f"The formula expands to too many terms; the limit is {MAX_COLUMNS} coefficients.") from None
    except SyntaxError:
        raise InputError(f"The terms of {text!r} cannot be read. Check the operators and parentheses.") from None
    if len(terms) > MAX_COLUMNS or max(map(len, terms), default=0) > MAX_ORDER:
        raise InputError(f"A formula is limited to {MAX_COLUMNS} terms and to interactions of {MAX_ORDER} variables.")
    return terms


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
