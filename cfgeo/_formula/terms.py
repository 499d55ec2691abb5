"""Parse a whole formula into its response, terms and offsets, without looking at any data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from cfgeo._formula import algebra, format1, penalised
from cfgeo._formula.algebra import Term, TooManyTerms
from cfgeo._formula.functions import BASES, LEARNING
from cfgeo._formula.penalised import Curve, Groups, Penalised, VaryingSlope
from cfgeo._formula.syntax import MAX_DEPTH, Call, Column, Constant, Expression, Node, is_call, parse_expression, walk
from cfgeo._formula.tokens import Token, closing, split, tokenize
from cfgeo.errors import InputError

MAX_COLUMNS = 500  # the design is dense, and a fit's time grows with the square of its width
MAX_ORDER = 6  # variables in one interaction, whose expansion doubles with each
MAX_PENALISED = 50  # groups, curves and varying slopes; each adds a variance to estimate

_Part = Expression | tuple[Penalised, ...]
"""What stands between the operators: a factor, or the penalised terms of one call or pair of brackets."""


@dataclass(frozen=True)
class Formula:
    """A formula that has passed the allowlist."""

    text: str
    response: Expression
    factors: tuple[Expression, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    follows_r: bool  # False for a model of format 1, which keeps the meaning that it was fitted with
    groups: tuple[Groups, ...] = ()
    curves: tuple[Curve, ...] = ()
    slopes: tuple[VaryingSlope, ...] = ()  # their covariates are among the `terms` too

    @property
    def covariates(self) -> tuple[Expression, ...]:
        """The factors, and then whatever else curves and random slopes are made of."""
        first: dict[Node, Expression] = {}
        of_curves = (expression for curve in self.curves for expression in curve.expressions)
        for expression in (*self.factors, *of_curves, *(term.slope for term in self.groups if term.slope)):
            first.setdefault(expression.node, expression)
        return tuple(first.values())

    @property
    def quantities(self) -> list[tuple[str, Expression]]:
        """What must be one number for each row, with the name of the term that needs it."""
        of_groups = [(term.name, term.slope) for term in self.groups if term.slope is not None]
        return [(term.name, term.x) for term in self.curves] + [(term.name, term.x) for term in self.slopes] + of_groups

    @property
    def keys(self) -> tuple[Expression, ...]:
        """What tells the groups apart."""
        return tuple(key for term in self.groups for key in term.keys)

    @property
    def variables(self) -> list[str]:
        """The columns that the right-hand side uses, offsets included."""
        return _variables((*self.covariates, *self.keys, *self.offsets))

    @property
    def term_variables(self) -> list[str]:
        """Those that it uses outside the offsets."""
        return _variables((*self.covariates, *self.keys))

    @property
    def required_variables(self) -> list[str]:
        """Those that a prediction cannot do without."""
        return _variables((*self.covariates, *self.offsets))

    @property
    def group_variables(self) -> list[str]:
        """The others, which only name groups."""
        return [name for name in _variables(self.keys) if name not in self.required_variables]

    @property
    def offset_variables(self) -> list[str]:
        return _variables(self.offsets)

    @property
    def factor_variables(self) -> list[str]:
        """The columns that stand alone inside `factor()`."""
        calls = [factor.node for factor in self.covariates if isinstance(factor.node, Call)]
        inner = [call.arguments[0] for call in calls if call.function == "factor"]
        return [node.name for node in inner if isinstance(node, Column)]

    @property
    def all_variables(self) -> list[str]:
        return list(dict.fromkeys([*self.response.variables, *self.variables]))

    @property
    def compared_numbers(self) -> list[float]:
        """The numbers that the formula looks for, as in `ifelse(x == -9999, 0, x)`."""
        nodes = [node for part in (self.response, *self.covariates, *self.offsets) for node in walk(part.node)]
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
    skeleton, parts = _skeleton(tokens[tildes[0] + 1 :], text, follows_r)
    terms = _expand(skeleton, text, follows_r)
    factors = {i: part for i, part in enumerate(parts) if isinstance(part, Expression)}
    offsets = [i for i, factor in factors.items() if is_call(factor.node, "offset")]
    apart = {i for i in range(len(parts)) if i in offsets or i not in factors}
    for i in sorted(apart):
        if [term for term in terms if i in term] != [(i,)]:
            raise _not_added(parts[i])
    extra = _distinct([term for part in parts if isinstance(part, tuple) for term in part])
    slopes = tuple(term for term in extra if isinstance(term, VaryingSlope))
    terms = _with_mean_slopes(terms, parts, factors)
    terms = [term for term in terms if apart.isdisjoint(term)]
    kept = sorted({i for term in terms for i in term})
    formula = Formula(
        text.strip(),
        response,
        tuple(factors[i] for i in kept),
        tuple(tuple(kept.index(i) for i in term) for term in terms),
        tuple(factors[i] for i in offsets),
        follows_r,
        tuple(term for term in extra if isinstance(term, Groups)),
        tuple(term for term in extra if isinstance(term, Curve)),
        slopes,
    )
    _check_roles(formula)
    return formula


def _variables(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.variables))


def _not_added(part: _Part) -> InputError:
    if isinstance(part, Expression):
        return InputError(f"{part.text} can only be added to the other terms, with '+'.")
    cure = " For a curve in each category, write s(x, by=g)." if isinstance(part[0], Curve) else ""
    return InputError(f"{part[0].name} can only be added to the other terms, with '+'.{cure}")


def _distinct(terms: Sequence[Penalised]) -> list[Penalised]:
    """A term that is written twice counts once, as any other does."""
    first: dict[object, Penalised] = {}
    for term in terms:
        known = first.setdefault(term.identity, term)
        if isinstance(term, Curve) and isinstance(known, Curve) and known.k != term.k:
            raise InputError(f"{term.name} is in the formula twice, with different k. Remove one.")
    if len(first) > MAX_PENALISED:
        raise InputError(f"A formula is limited to {MAX_PENALISED} group terms, curves and varying slopes.")
    return list(first.values())


def _with_mean_slopes(terms: list[Term], parts: Sequence[_Part], factors: dict[int, Expression]) -> list[Term]:
    """The terms with `x` in the place of `svc(x)`. A new `x` is put into `factors`."""
    for i, part in enumerate(parts):
        if isinstance(part, tuple) and isinstance(part[0], VaryingSlope):
            x = part[0].x
            j = next((j for j, factor in factors.items() if factor.node == x.node), len(parts) + i)
            factors.setdefault(j, x)
            terms = list(dict.fromkeys((j,) if term == (i,) else term for term in terms))
    return terms


def _skeleton(tokens: Sequence[Token], text: str, follows_r: bool) -> tuple[list[str], list[_Part]]:
    """The right-hand side with an alias `f0`, `f1`, ... for each distinct name or call, and what they stand for."""
    parts: list[str] = []
    factors: list[_Part] = []
    aliases: dict[Node, str] = {}
    start = 0
    depth = 0  # each bracket is searched for a bar, so the time would grow with the square of an absurd depth
    while start < len(tokens):
        token = tokens[start]
        end = start + 1
        if follows_r and depth <= MAX_DEPTH and (found := _penalised(tokens, start, text)):
            end = found[1]
            parts.append(f"f{len(factors)}")
            factors.append(found[0])
        elif token.kind in ("name", "quoted") and token[:2] != ("name", "."):
            if end < len(tokens) and tokens[end].is_operator("("):
                end = closing(tokens, end) + 1
            factor = parse_expression(tokens[start:end], text, follows_r)
            if factor.node not in aliases:
                aliases[factor.node] = f"f{len(factors)}"
                factors.append(factor)
            parts.append(aliases[factor.node])
        else:
            parts.append(_term_operator(token, parts[-1] if parts else ""))
            depth += token.is_operator("(") - token.is_operator(")")
        start = end
    return parts, factors


def _penalised(tokens: Sequence[Token], start: int, text: str) -> tuple[tuple[Penalised, ...], int] | None:
    """Any penalised terms that begin at `start`, and where they end."""
    token = tokens[start]
    if token[:2] in (("name", "s"), ("name", "svc")) and any(t.is_operator("(") for t in tokens[start + 1 : start + 2]):
        end = closing(tokens, start + 1) + 1
        return (penalised.read_call(tokens[start:end], text),), end
    if token.is_operator("(") and "|" in text[token.start :]:
        end = closing(tokens, start) + 1
        if len(split(tokens[start + 1 : end - 1], "|", "||")) > 1:
            return _groups(tokens[start:end], text), end
    return None


def _groups(tokens: Sequence[Token], text: str) -> tuple[Groups, ...]:
    """The independent terms of one pair of brackets with a bar in it."""
    written = text[tokens[0].start : tokens[-1].end]
    sides = split(tokens[1:-1], "|", "||")
    if len(sides) != 2 or not all(sides):
        raise InputError(f"{written} cannot be read. Write (1 | g), (1 | a/b), (1 | a:b) or (0 + x | g).")
    effects = _side(sides[0], text, written)
    keys = [term for term in _side(sides[1], text, written) if term]
    if not effects or not keys:
        raise InputError(f"{written} needs an effect before the bar and a column after it, as in (1 | g).")
    if any(len(effect) > 1 for effect in effects):
        raise InputError(f"{written} has an interaction for a slope. Write the product as I(a * b).")
    if len(effects) > 1 and tokens[len(sides[0]) + 1].text == "|":
        left, right = (text[side[0].start : side[-1].end] for side in sides)
        raise InputError(
            f"{written} asks for correlated effects, which are not supported. Write ({left} || {right}) for "
            "independent ones, and centre the slope's covariate."
        )
    slopes = [penalised.one_number(effect[0], written) if effect else None for effect in effects]
    return tuple(
        Groups(tuple(penalised.group_key(key, written) for key in term), slope) for term in keys for slope in slopes
    )


def _side(tokens: Sequence[Token], text: str, written: str) -> list[tuple[Expression, ...]]:
    """The terms on one side of a bar."""
    problem = InputError(f"{written} cannot hold s(), svc() or another bar. Add each term on its own.")
    if any(token.is_operator("|", "||") for token in tokens):
        raise problem
    skeleton, parts = _skeleton(tokens, text, True)
    factors = [part for part in parts if isinstance(part, Expression)]
    if len(factors) < len(parts):
        raise problem
    return [tuple(factors[i] for i in term) for term in _expand(skeleton, text, True)]


def _term_operator(token: Token, previous: str) -> str:
    if token.is_operator("^", "**"):
        return "**"
    if token.is_operator("+", "-", "*", ":", "/", "%in%", "(", ")"):
        return token.text
    if token.kind == "number" and token.text in (list("123456") if previous == "**" else ("0", "1")):
        return token.text
    if token.is_operator("|", "||"):
        raise InputError("A group term needs its own brackets, as in y ~ x + (1 | g).")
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
    for expression in (formula.response, *formula.covariates, *formula.keys):
        if not expression.variables:
            raise InputError(f"{expression.text} in the formula names no column. Put column names in backticks.")
    for expression in (formula.response, *formula.offsets, *formula.keys):
        if expression.calls(*LEARNING):
            raise InputError(f"{expression.text}: {', '.join(LEARNING)} are for covariates. Compute it as a column.")
    if formula.response.calls("offset", *BASES):
        raise InputError("offset() belongs on the right of '~'.")
    if any(factor.calls("cbind") for factor in formula.factors):
        raise InputError("cbind() belongs on the left of '~'.")
    if any(factor.node == formula.response.node for factor in (*formula.covariates, *formula.keys)):
        raise InputError(f"{formula.response.text} is on both sides of the formula. Remove it from the right.")
    _check_layers(formula.slopes)
    if not formula.terms and all(curve.period for curve in formula.curves):
        raise InputError("The formula has neither an intercept nor a covariate. Remove the '0' or '- 1'.")


def _check_layers(slopes: Sequence[VaryingSlope]) -> None:
    """GeoPackages and some file systems do not tell capitals from small letters."""
    owners: dict[str, VaryingSlope] = {}
    for term in slopes:
        for layer in (f"coef_{term.x.text}", f"coef_{term.x.text}_sd"):
            if (other := owners.setdefault(layer.casefold(), term)) is not term:
                raise InputError(f"{other.name} and {term.name} would both give a layer {layer}. Rename a column.")
