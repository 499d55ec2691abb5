"""The two things in R's expressions that Python's parser has no rule for: `%op%` and `from:to`."""

from collections.abc import Sequence

from cfgeo._formula.tokens import Token
from cfgeo.errors import InputError

MAX_SEQUENCE = 1_000  # values of `from:to`; more are better written as two comparisons

_LARGEST_WHOLE = 2**53  # beyond this, floats skip whole numbers
_SPECIAL = ("%%", "%/%", "%in%")
_TIGHTER = ("^", "**", ":")
_OPENING = ("(", "[")
_CLOSING = (")", "]")


def bracketed(tokens: Sequence[Token]) -> list[Token]:
    """The tokens with brackets round each `%op%` and its operands, so that `a * b %% c` is `a * (b %% c)`."""
    out: list[Token] = []
    starts = [0]  # for each open bracket, where in `out` the operands in hand begin
    pending = [False]  # and whether a `%op%` stands among them

    def close() -> None:
        if pending[-1]:
            out.insert(starts[-1], _operator("("))
            out.append(_operator(")"))
        pending[-1] = False

    for token in _with_sequences(tokens):
        is_loose = token.kind == "operator" and not token.is_operator(*_SPECIAL, *_TIGHTER, *_OPENING)
        if is_loose and not (token.is_operator("+", "-") and _expects_operand(out)):
            close()
            if token.is_operator(*_CLOSING) and len(starts) > 1:
                del starts[-1], pending[-1]
            else:
                starts[-1] = len(out) + 1
        out.append(token)
        pending[-1] |= token.is_operator(*_SPECIAL)
        if token.is_operator(*_OPENING):
            starts.append(len(out))
            pending.append(False)
    close()
    return out


def _expects_operand(before: Sequence[Token]) -> bool:
    return not before or (before[-1].kind == "operator" and not before[-1].is_operator(*_CLOSING))


def _with_sequences(tokens: Sequence[Token]) -> list[Token]:
    """`1:3` as the list `[1, 2, 3]`. Any other `:` is left, to be refused."""
    out: list[Token] = []
    for token in tokens:
        out.append(token)
        if len(out) < 3 or not (out[-2].is_operator(":") and _is_whole(out[-3]) and _is_whole(token)):
            continue
        first = int(out[-3].text)
        last = int(token.text)
        del out[-3:]
        if out and out[-1].is_operator("-") and _expects_operand(out[:-1]):  # a sign binds tighter than `:`
            first = -first
            del out[-1]
        if abs(last - first) >= MAX_SEQUENCE:
            raise InputError(f"{first}:{last} has over {MAX_SEQUENCE:,} values. Compare with >= and <= instead.")
        step = 1 if last >= first else -1
        values = [Token("number", str(value), 0, 0) for value in range(first, last + step, step)]
        out += [_operator("["), *(part for value in values for part in (value, _operator(","))), _operator("]")]
    return out


def _is_whole(token: Token) -> bool:
    return token.kind == "number" and token.text.isdecimal() and float(token.text) < _LARGEST_WHOLE


def _operator(text: str) -> Token:
    return Token("operator", text, 0, 0)
