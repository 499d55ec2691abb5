"""The two formulas of a hurdle: the amount's, which is the one that was given, and the presence's."""

from dataclasses import dataclass, fields
from typing import Self

from cfgeo._formula.terms import Formula, parse
from cfgeo._formula.tokens import closing, tokenize
from cfgeo.errors import InputError, message_of, option


@dataclass(frozen=True, kw_only=True)
class HurdleFormula(Formula):
    """The amount's formula, which needs the variables of the presence's too."""

    amount: Formula
    presence: Formula

    @classmethod
    def of(cls, amount: Formula, presence: Formula) -> Self:
        own = {field.name: getattr(amount, field.name) for field in fields(Formula)}
        return cls(**own, amount=amount, presence=presence)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(self.amount.variables + self.presence.variables))

    @property
    def offset_variables(self) -> list[str]:
        return list(dict.fromkeys(self.amount.offset_variables + self.presence.offset_variables))

    @property
    def required_variables(self) -> list[str]:
        return list(dict.fromkeys(self.amount.required_variables + self.presence.required_variables))

    @property
    def group_variables(self) -> list[str]:
        return [name for name in self.variables if name not in self.required_variables]


def with_presence(amount: Formula, presence: str | None) -> HurdleFormula:
    """By default the presence has the amount's terms, and no offset.

    >>> with_presence(parse("y ~ x + offset(log(hours))"), None).presence.text
    'I(y > 0) ~ x'
    """
    name = amount.response.text
    if amount.has_trials:
        raise InputError("A hurdle takes one column of amounts or counts as its response, not cbind().")
    if presence is not None and not isinstance(presence, str):
        raise InputError(option("presence") + f" must be text such as '~ depth', not {type(presence).__name__}.")
    response = f"I({name} > 0)"
    try:
        terms = _without_offsets(_sides(amount.text)[1]) if presence is None else _own_terms(presence, name)
        parse(f"{name} ~ {terms}")  # refuses the response among the terms
        return HurdleFormula.of(amount, parse(f"{response} ~ {terms}"))
    except InputError as error:
        raise InputError(option("presence") + " cannot be used. " + message_of(error)) from None


def _sides(text: str) -> tuple[str, str]:
    """What stands before and after the first tilde. Without one, all of it stands after."""
    tilde = next((token for token in tokenize(text) if token.is_operator("~")), None)
    return ("", text.strip()) if tilde is None else (text[: tilde.start].strip(), text[tilde.end :].strip())


def _own_terms(text: str, response: str) -> str:
    left, right = _sides(text)
    if left and left.replace(" ", "") != response.replace(" ", ""):
        raise InputError(f"Its response is whether {response} is above 0, not {left}. Start it with '~'.")
    return right


def _without_offsets(terms: str) -> str:
    """Take out each offset with the plus sign that joins it on. One that stands alone leaves the intercept."""
    tokens = tokenize(terms)
    for first, token in enumerate(tokens[:-1]):
        if token[:2] == ("name", "offset") and tokens[first + 1].is_operator("("):
            last = closing(tokens, first + 1)
            if first and tokens[first - 1].is_operator("+"):
                return _without_offsets(terms[: tokens[first - 1].start].rstrip() + terms[tokens[last].end :])
            if last + 1 < len(tokens) and tokens[last + 1].is_operator("+"):
                return _without_offsets(terms[: token.start] + terms[tokens[last + 1].end :].lstrip())
            return _without_offsets(terms[: token.start] + "1" + terms[tokens[last].end :])
    return terms
