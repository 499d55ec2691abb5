"""Parse one expression, such as `log(pop / 1000)`, into a tree that holds only what is allowed."""

import ast
import difflib
import inspect
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from cfgeo._formula.functions import BASES, FUNCTIONS, SYNONYMS, Array
from cfgeo._formula.precedence import bracketed
from cfgeo._formula.tokens import Token
from cfgeo.errors import InputError

MAX_DEPTH = 100  # of nested operations; well inside Python's recursion limit

_PARSING = threading.Lock()  # early Python 3.11 keeps one recursion counter for all threads in `ast.parse`

# Python's words for R's logical operators also have R's precedence.
_PYTHON = {"^": "**", "%%": "%", "%/%": "//", "%in%": "@", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_PYTHON_OF_FORMAT_1 = _PYTHON | {"%in%": "in"}  # which binds as a comparison does
_CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "np.pi": math.pi, "np.e": math.e}
_OPERATORS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.Mod: "%", ast.FloorDiv: "//",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=", ast.In: "in",
    ast.And: "&", ast.Or: "|", ast.Not: "!", ast.USub: "negative", ast.UAdd: "I", ast.MatMult: "in",
}  # fmt: skip
_CONSTANT_CALLS = ("c", "Treatment", "contr.treatment")


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Constant:
    value: Any  # a float, bool or str, or a tuple of them


@dataclass(frozen=True)
class Call:
    """A listed function or an operator."""

    function: str
    arguments: tuple["Node", ...]
    options: tuple[tuple[str, Any], ...] = ()


Node = Column | Constant | Call


@dataclass(frozen=True)
class Expression:
    """A tree, and the text that it is shown as."""

    text: str
    node: Node

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(node.name for node in walk(self.node) if isinstance(node, Column)))

    def calls(self, *functions: str) -> bool:
        return any(is_call(node, *functions) for node in walk(self.node))


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from walk(argument)


def is_call(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


def parse_expression(tokens: Sequence[Token], formula: str, follows_r: bool) -> Expression:
    text = " ".join(formula[tokens[0].start : tokens[-1].end].split())
    source, words = _aliased(bracketed(tokens), _PYTHON) if follows_r else _aliased(tokens, _PYTHON_OF_FORMAT_1)
    try:
        tree = python_tree(source)
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(f"{text!r} in the formula cannot be read. Check its operators and parentheses.") from None
    node = _Reader(text, words).read(tree, 0)
    for inner in list(walk(node))[1:]:
        if isinstance(inner, Call) and inner.function in (*BASES, "factor", "offset", "cbind"):
            raise InputError(f"In {text}, {inner.function}() must stand on its own, outside any other function.")
    return Expression(node.name if isinstance(node, Column) else text, node)


def python_tree(source: str) -> ast.expr:
    with _PARSING:
        return ast.parse(source, mode="eval").body


def _aliased(tokens: Sequence[Token], python: dict[str, str]) -> tuple[str, dict[str, Token]]:
    """Python source in which every name, number and string is a generated alias."""
    words = {f"w{i}": token for i, token in enumerate(tokens) if token.kind != "operator"}
    parts = (f"w{i}" if f"w{i}" in words else python.get(token.text, token.text) for i, token in enumerate(tokens))
    return " ".join(parts), words


@dataclass(frozen=True)
class _Reader:
    """Turns Python's tree into ours, and refuses every kind of node that it does not know."""

    text: str
    words: dict[str, Token]

    def read(self, tree: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise InputError(f"The formula nests more than {MAX_DEPTH} operations. Compute the term as a column.")
        match tree:
            case ast.Name(alias):
                return self._word(self.words[alias])
            case ast.List(items) | ast.Tuple(items):
                return Constant(tuple(self._scalar(self.read(item, depth + 1)) for item in items))
            case ast.Call(ast.Name(alias), positional, named):
                arguments = [self.read(item, depth + 1) for item in positional]
                keywords = {self._keyword(item): self.read(item.value, depth + 1) for item in named}
                return self._call(self.words[alias].text, arguments, keywords)
            case ast.UnaryOp(operator, operand):
                return self._operation(operator, [operand], depth)
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                return self._operation(operator, [left, right], depth)
            case ast.BoolOp(operator, operands):
                return self._operation(operator, operands, depth)
        raise self._refusal()

    def _refusal(self) -> InputError:
        return InputError(
            f"{self.text!r} is not allowed in a formula. Use column names, constants, arithmetic, single comparisons "
            "and the listed functions, or compute the term as a column first."
        )

    def _word(self, token: Token) -> Node:
        if token.kind == "number":
            return Constant(float(token.text))
        if token.kind == "string":
            return Constant(token.text)
        if token.kind == "name" and token.text in _CONSTANTS:
            return Constant(_CONSTANTS[token.text])
        return Column(token.text)

    def _keyword(self, keyword: ast.keyword) -> str:
        if keyword.arg is None:
            raise self._refusal()
        return self.words[keyword.arg].text

    def _operation(self, operator: ast.AST, operands: list[ast.expr], depth: int) -> Node:
        if type(operator) not in _OPERATORS:
            raise self._refusal()
        symbol = _OPERATORS[type(operator)]
        nodes = tuple(self.read(item, depth + 1) for item in operands)
        if symbol == "negative" and isinstance(nodes[0], Constant) and isinstance(nodes[0].value, float):
            return Constant(-nodes[0].value)
        if symbol == "in":
            values = self._constant(nodes[1])
            return Call("in", nodes[:1], (("values", values if isinstance(values, tuple) else (values,)),))
        return Call(symbol, nodes)

    def _constant(self, node: Node) -> Any:
        if not isinstance(node, Constant):
            raise InputError(f"In {self.text}, options and lists must be constants, such as 3, TRUE or 'text'.")
        return node.value

    def _scalar(self, node: Node) -> Any:
        if isinstance(self._constant(node), tuple):
            raise self._refusal()
        return self._constant(node)

    def _call(self, name: str, arguments: list[Node], keywords: dict[str, Node]) -> Node:
        if name in _CONSTANT_CALLS:
            parts = [self._constant(node) for node in (*arguments, *keywords.values())]
            values = tuple(value for part in parts for value in (part if isinstance(part, tuple) else (part,)))
            return Constant(values if name == "c" or len(values) != 1 else values[0])
        if name == "Q" and len(arguments) == 1 and not keywords:
            return Column(str(self._scalar(arguments[0])))
        function = _listed(name)
        signature = inspect.signature(FUNCTIONS[function])
        signature = signature.replace(parameters=[p for p in signature.parameters.values() if p.name != "state"])
        try:
            bound = signature.bind(*arguments, **keywords).arguments
        except TypeError as error:
            raise InputError(f"In {self.text}: {error}. It takes {name}({', '.join(signature.parameters)}).") from None
        data = [key for key in bound if signature.parameters[key].annotation in (Array, Array | None)]
        options = {key: self._constant(node) for key, node in bound.items() if key not in data}
        if name == "factor" and len(arguments) == 2 and isinstance(options["ref"], tuple) and "levels" not in options:
            options = {"levels": options["ref"]}  # the second argument of R's factor()
        first = bound[data[0]]
        if function == "factor" and isinstance(first, Call) and first.function == "factor":  # relevel(factor(g), ...)
            return Call(function, first.arguments, tuple((dict(first.options) | options).items()))
        return Call(function, tuple(bound[key] for key in data), tuple(options.items()))


def _listed(name: str) -> str:
    bare = name.removeprefix("np.").removeprefix("numpy.")
    function = SYNONYMS.get(bare, bare)
    if function in FUNCTIONS:
        return function
    if name in ("s", "svc"):
        raise InputError(f"{name}() must stand on its own among the terms, as in y ~ {name}(log(x)).")
    if name in ("te", "ti", "t2", "ns", "cr"):
        hint = "Use s(x) for a curve, or bs(x, df=5) for one without a penalty; the spatial field needs no term."
    elif close := difflib.get_close_matches(bare.lower(), FUNCTIONS, n=1, cutoff=0.75):
        hint = f"Did you mean {close[0]}()?"
    else:
        hint = f"Compute the term as a column first, or use one of: {', '.join(sorted(FUNCTIONS))}."
    raise InputError(f"The function {name}() is not allowed in a formula. {hint}")
