"""Cut a formula into names, numbers, strings and operators."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cfgeo.errors import InputError

MAX_LENGTH = 10_000  # characters; bounds the work that a formula in someone else's model file can ask for

# Anything but white space and ASCII punctuation, so that names in any script work. R allows dots in names.
_LETTER = r"[^\s\x00-\x2d/:-@\[-^`{-\x7f]"
_TOKEN = re.compile(
    rf"""
      `(?P<quoted>[^`]+)`
    | (?P<string>"[^"]*"|'[^']*')
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?!{_LETTER})
    | (?P<operator>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||[-+*/^:~%<>=!&|(),\[\]]|(?:and|or|not|in)(?=\s))
    | (?P<name>{_LETTER}+(?:[^\S\n]+(?!(?:and|or|not|in)\s){_LETTER}+)*)
    """,
    re.VERBOSE,
)
_SPACE = re.compile(r"\s*")


class Token(NamedTuple):
    kind: str  # "name", "quoted" (a name in backticks), "string", "number" or "operator"
    text: str
    start: int
    end: int

    def is_operator(self, *texts: str) -> bool:
        return self.kind == "operator" and self.text in texts


def tokenize(formula: str) -> list[Token]:
    """Words with only spaces between them make one name, so `log(floor area)` needs no backticks."""
    if len(formula) > MAX_LENGTH:
        raise InputError(f"The formula has {len(formula):,} characters; the limit is {MAX_LENGTH:,}.")
    tokens = []
    position = _skip_space(formula, 0)
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None or match.lastgroup is None:
            raise InputError(
                f"The formula cannot be read from {formula[position : position + 20]!r} on. Close every quote, and "
                "put a column name that holds punctuation in backticks, as in `price ($)`."
            )
        text = match[match.lastgroup]
        tokens.append(Token(match.lastgroup, text[1:-1] if match.lastgroup == "string" else text, *match.span()))
        position = _skip_space(formula, match.end())
    return tokens


def closing(tokens: Sequence[Token], opening: int) -> int:
    """The position of the parenthesis that closes the one at `opening`."""
    depth = 0
    for position in range(opening, len(tokens)):
        depth += tokens[position].is_operator("(") - tokens[position].is_operator(")")
        if depth == 0:
            return position
    raise InputError("The formula has a '(' that is never closed.")


def split(tokens: Sequence[Token], *separators: str) -> list[Sequence[Token]]:
    """The stretches between those of the `separators` that stand outside any brackets."""
    parts: list[Sequence[Token]] = []
    start = 0
    depth = 0
    for position, token in enumerate(tokens):
        depth += token.is_operator("(", "[") - token.is_operator(")", "]")
        if depth == 0 and token.is_operator(*separators):
            parts.append(tokens[start:position])
            start = position + 1
    return [*parts, tokens[start:]]


def _skip_space(formula: str, position: int) -> int:
    match = _SPACE.match(formula, position)
    return match.end() if match else position
