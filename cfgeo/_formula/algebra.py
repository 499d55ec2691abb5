"""R's algebra of terms: what `+`, `-`, `*`, `/`, `%in%`, `:` and `^` make of the factors between them."""

from collections.abc import Iterable, Sequence

from cfgeo._formula.syntax import MAX_DEPTH
from cfgeo.errors import InputError

MAX_PRODUCTS = 5_000  # formed by one operator, before duplicates go; so that `a*b*c*...` is refused at once

Term = tuple[int, ...]
"""Positions in `Formula.factors`, multiplied together. The intercept is `()`."""

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "**": 6}  # as in R's ?Syntax
_SIGN_BINDING = 5


class TooManyTerms(Exception):
    """The expansion was given up."""


def expand(skeleton: Sequence[str]) -> list[Term]:
    """The terms, lowest order first. In `skeleton` the factors are `f0`, `f1` and so on.

    >>> expand("f0 %in% f1 + ( f2 - 1 )".split())
    [(2,), (0, 1)]

    Raises:
        SyntaxError: If the skeleton is malformed.
        TooManyTerms: If it expands beyond `MAX_PRODUCTS`.
    """
    reader = _Reader(skeleton)
    terms = reader.terms(binding=0, is_added=True, depth=0)
    if reader.upcoming:
        raise SyntaxError
    return ([()] if reader.has_intercept else []) + sorted(terms, key=len)


def refuse_power_of_a_name() -> InputError:
    return InputError("Between terms, '^' makes interactions, so x^2 is just x. Write I(x^2) for a power.")


class _Reader:
    """The intercept is no term to R but a switch: the last 0 or 1 sets it, however deep in brackets that stands."""

    def __init__(self, skeleton: Sequence[str]) -> None:
        self.upcoming = list(reversed(skeleton))
        self.has_intercept = True

    def terms(self, binding: int, is_added: bool, depth: int) -> list[Term]:
        """Read on until an operator that binds no tighter than `binding`."""
        is_name = bool(self.upcoming) and self.upcoming[-1].startswith("f")
        left = self._operand(is_added, depth)
        while self.upcoming and _BINDING.get(self.upcoming[-1], 0) > binding:
            operator = self._next()
            if operator == "**":
                left = self._power(left, is_name)
            else:
                right = self.terms(_BINDING[operator], is_added != (operator == "-"), depth + 1)
                left = _distinct(_combine(operator, left, right))
        return left

    def _next(self) -> str:
        if not self.upcoming:
            raise SyntaxError
        return self.upcoming.pop()

    def _operand(self, is_added: bool, depth: int) -> list[Term]:
        part = self._next()
        if depth > MAX_DEPTH:
            raise SyntaxError
        if part.startswith("f"):
            return [(int(part[1:]),)]
        if part in ("0", "1"):
            self.has_intercept = is_added == (part == "1")
            return []
        if part in ("+", "-"):
            signed = self.terms(_SIGN_BINDING, is_added != (part == "-"), depth + 1)
            return signed if part == "+" else []
        if part != "(":
            raise SyntaxError
        inner = self.terms(0, is_added, depth + 1)
        if self._next() != ")":
            raise SyntaxError
        return inner

    def _power(self, base: list[Term], is_name: bool) -> list[Term]:
        if is_name:
            raise refuse_power_of_a_name()
        exponent = self._next()
        if not exponent.isdecimal() or self.upcoming[-1:] == ["**"]:
            raise SyntaxError
        terms = base
        for _ in range(int(exponent) - 1):
            terms = _distinct(_products(terms, base))
        return terms


def _combine(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    if operator == "+":
        return left + right
    if operator == "-":
        removed = set(map(frozenset, right))
        return [term for term in left if frozenset(term) not in removed]
    if not left:  # in R, `1 * a` has no terms
        return []
    if operator == "*":
        return left + right + _products(left, right)
    if operator == "/":
        return left + _products([_union(left)], right)
    return _products(left, right if operator == ":" else [_union(right)])


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > MAX_PRODUCTS or len(left) > MAX_PRODUCTS // 2:
        raise TooManyTerms
    return [_union((a, b)) for a in left for b in right]


def _union(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(factor for term in terms for factor in term))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """`b:a` is `a:b`, and keeps the spelling that came first."""
    first: dict[frozenset[int], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())
