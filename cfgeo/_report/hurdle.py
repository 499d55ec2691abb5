"""A hurdle's summary: how its parts are joined, and then each of them."""

from dataclasses import dataclass
from html import escape

from cfgeo._fit.fitted import Fitted
from cfgeo._fit.hurdle import AMOUNT, PRESENCE
from cfgeo._report.summary import Summary, summarise
from cfgeo._report.typeset import aligned, html_rows

_TITLE = "Hurdle model: the mean is the presence times the amount"
_HEADINGS = {PRESENCE: "Presence: the chance of a positive response", AMOUNT: "Amount: the response, if positive"}


@dataclass(frozen=True, repr=False)
class HurdleSummary:
    """What `Model.summary` returns for a hurdle. Print it, or let a notebook show it."""

    _facts: list[tuple[str, str]]
    _parts: dict[str, Summary]

    def __repr__(self) -> str:
        lines = [_TITLE, *aligned(self._facts, "<<")]
        for heading, summary in self._parts.items():
            lines += ["", heading, "=" * len(heading), repr(summary)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """A fragment of a page, in which names from the data are escaped."""
        parts = "".join(f"<h4>{escape(heading)}</h4>{part.to_html()}" for heading, part in self._parts.items())
        head = f"<p><strong>{_TITLE}</strong></p><table>{html_rows(self._facts, '<<')}</table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{head}{parts}</div>'


def summarise_hurdle(fitted: Fitted) -> HurdleSummary:
    y = fitted.problem.y
    facts = [("Family", fitted.family.name), ("Zeros", f"{(y == 0).sum():,} of {len(y):,} rows")]
    if with_offset := [name for name, part in fitted.parts.items() if part.formula.has_offset]:
        facts.append(("Offset", f"in the {' and the '.join(with_offset)}{' only' * (len(with_offset) == 1)}"))
    facts.append(("Default break", f"{fitted.default_break:,.10g} m, for the two fields together"))
    return HurdleSummary(facts, {_HEADINGS[name]: summarise(part) for name, part in fitted.parts.items()})
