"""The result of `Model.check()`: for people, for notebooks and for programs."""

import textwrap
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from html import escape
from typing import Any, Literal

import pandas as pd

_SEVERITY = ("skipped", "ok", "warning")
_LINE = 88  # characters of printed text
_INDENT = " " * 9  # room for the longest status and two spaces


@dataclass(frozen=True)
class Verdict:
    """One test. `value` is what was measured, and it takes more than `limit` to draw a warning."""

    name: str
    status: Literal["ok", "warning", "skipped"]
    finding: str
    remedy: str = ""  # only with a warning
    value: float | None = None
    limit: float | None = None

    @property
    def ok(self) -> bool:
        """False if the test warns."""
        return self.status != "warning"


@dataclass(frozen=True, repr=False)
class Check:
    """The verdicts on a model. Print it, iterate over it, or look one up by name, as in `check["collinearity"]`."""

    verdicts: tuple[Verdict, ...]

    @property
    def ok(self) -> bool:
        """True if no test warns."""
        return all(verdict.ok for verdict in self.verdicts)

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """The fields of each verdict, by name; ready for `json.dumps`.

        Returns:
            A dict from each verdict's name to its `status`, `finding`, `remedy`, `value` and `limit`.
        """
        return {v.name: {k: value for k, value in asdict(v).items() if k != "name"} for v in self.verdicts}

    def to_frame(self) -> pd.DataFrame:
        """A row per verdict.

        Returns:
            A DataFrame indexed by name, with the fields of `to_dict` as columns.
        """
        return pd.DataFrame.from_dict(self.to_dict(), orient="index")

    def __getitem__(self, name: str) -> Verdict:
        for verdict in self.verdicts:
            if verdict.name == name:
                return verdict
        raise KeyError(f"There is no verdict {name!r}. Choose one of: {', '.join(self.to_dict())}.")

    def __iter__(self) -> Iterator[Verdict]:
        return iter(self.verdicts)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = []
        for verdict in self.verdicts:
            status = verdict.status if verdict.ok else verdict.status.upper()
            lines.append(status.ljust(len(_INDENT)) + verdict.name)
            for text in (verdict.finding, verdict.remedy and f"Remedy: {verdict.remedy}"):
                lines += textwrap.wrap(text, _LINE, initial_indent=_INDENT, subsequent_indent=_INDENT)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def row(tag: str, *cells: str) -> str:
            return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(c)}</{tag}>' for c in cells) + "</tr>"

        body = "".join(row("td", v.name, v.status, v.finding, v.remedy) for v in self.verdicts)
        head = row("th", "Check", "Verdict", "Finding", "Remedy")
        return f'<table class="tex2jax_ignore mathjax_ignore"><thead>{head}</thead><tbody>{body}</tbody></table>'


def of_parts(checks: dict[str, Check]) -> Check:
    """One check from those of a hurdle's parts. Each verdict is the worse of the two, and gives both findings."""

    def both(verdicts: tuple[Verdict, ...]) -> Verdict:
        worst = max(verdicts, key=lambda v: (_SEVERITY.index(v.status), (v.value or 0.0) - (v.limit or 0.0)))
        shown = [v for v in zip(checks, verdicts, strict=True) if v[1].status != "skipped" or worst.status == "skipped"]
        return replace(worst, finding=" ".join(f"{name.title()}: {verdict.finding}" for name, verdict in shown))

    return Check(tuple(map(both, zip(*checks.values(), strict=True))))


def judged(name: str, value: float, limit: float, finding: str, remedy: str) -> Verdict:
    """A warning if `value` is above `limit`."""
    if value > limit:
        return Verdict(name, "warning", finding, remedy, float(value), float(limit))
    return Verdict(name, "ok", finding, "", float(value), float(limit))
