"""A result for each part of a hurdle that has it."""

from collections.abc import Callable
from typing import TypeVar

from cfgeo._fit.fitted import Fitted
from cfgeo.errors import InputError

Result = TypeVar("Result")


class NoSuchTerm(InputError):
    """The formula lacks what was asked for."""


def of_parts(hurdle: Fitted, result: Callable[[Fitted], Result]) -> dict[str, Result]:
    """By the name of the part. Raises `NoSuchTerm` only if every part does."""
    found = {}
    refusals = []
    for name, part in hurdle.parts.items():
        try:
            found[name] = result(part)
        except NoSuchTerm as refusal:
            refusals.append(refusal)
    if not found:
        raise refusals[-1]
    return found
