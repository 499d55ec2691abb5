"""The unit that rates are given in: per so many, and relative to the overall rate."""

from collections.abc import Sequence
from dataclasses import dataclass

RATE = "rate"
RELATIVE_RISK = "relative_risk"

_WITH_LIMITS = ("", "_lower", "_upper")
RELATIVE_COLUMNS = tuple(RELATIVE_RISK + suffix for suffix in _WITH_LIMITS)


@dataclass(frozen=True)
class RateUnit:
    """Each column in a unit is a multiple of a *plain* one, which is per single unit of exposure or per trial.

    >>> unit = RateUnit(per=1000.0, overall=0.002)
    >>> unit.source_of("rate_upper"), unit.source_of("relative_risk"), unit.source_of("field")
    (('rate_upper', 1000.0), ('rate', 500.0), ('field', 1.0))
    """

    per: float | None = None
    overall: float | None = None  # the plain rate that a relative risk is relative to
    plain: str = RATE  # `pred`, where the mean is a probability

    @property
    def factors(self) -> dict[str, float]:
        """What turns the plain rate into each estimate that was asked for."""
        factors = {} if self.per is None else {RATE: self.per}
        return factors if self.overall is None else factors | {RELATIVE_RISK: 1 / self.overall}

    @property
    def judged(self) -> str | None:
        """The estimate that `exceed` is a threshold of, if it is not the plain one."""
        return next(reversed(self.factors), None)

    @property
    def threshold_factor(self) -> float:
        """A threshold as it was given, over the same one for the plain rate."""
        return 1.0 if self.judged is None else self.factors[self.judged]

    def source_of(self, name: str) -> tuple[str, float]:
        """The plain column behind any column, and the factor between them."""
        for estimate, factor in self.factors.items():
            if name.startswith(estimate) and (suffix := name.removeprefix(estimate)) in _WITH_LIMITS:
                return self.plain + suffix, factor
        return name, 1.0

    def among(self, names: Sequence[str]) -> list[str]:
        """The plain columns, with those of this unit after the last that is in the response's own units."""
        own = [name for estimate in self.factors for suffix in _WITH_LIMITS if (name := estimate + suffix) not in names]
        place = names.index("link")
        return [*names[:place], *own, *names[place:]]
