"""The ways in which dates and periods are written, as patterns that take lower-case text apart."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cfgeo._time.calendar import Numbers

Form = Literal["date", "either order", "month", "quarter", "week", "two days"]

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: k for k, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, None)} | {"sept": 9}

_YEAR = r"(?P<year>\d{4})"
_ANY_YEAR = r"(?:(?P<year>\d{4})|(?P<short_year>\d\d))"
_MONTH = r"(?P<month>\d\d?)"
_NAME = f"(?P<name>{'|'.join(_MONTHS)})\\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MARK = r"[-/.] ?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_ZONE = r"(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<zone_hour>[01]?\d)(?::?(?P<zone_minute>[0-5]\d))?)"
_CLOCK = (
    r"(?:(?:t|,? |:)(?P<hour>[01]?\d|2[0-4]):?(?P<minute>[0-5]\d)(?::?(?P<second>[0-5]\d(?:\.\d+)?))?"
    f" ?(?P<half>[ap]m)? ?{_ZONE}?)?"
)

_PATTERNS: tuple[tuple[Form, str], ...] = (
    ("date", f"{_YEAR}{_MARK}{_MONTH}{_MARK}{_DAY}{_CLOCK}"),
    ("either order", rf"(?P<first>\d\d?){_MARK}(?P<next>\d\d?){_MARK}{_ANY_YEAR}{_CLOCK}"),
    ("date", rf"{_WEEKDAY}{_DAY}\.?[- /]?{_NAME},?[- /]?{_ANY_YEAR}{_CLOCK}"),
    ("date", f"{_WEEKDAY}{_NAME} {_DAY},? {_YEAR}{_CLOCK}"),
    ("date", f"{_YEAR}年{_MONTH}月{_DAY}日{_CLOCK}"),
    ("date", rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d){_CLOCK}"),
    ("month", f"{_YEAR}[-/m年]{_MONTH}月?"),
    ("month", f"{_MONTH}[-/]{_YEAR}"),
    ("month", f"{_NAME}[- ]?{_YEAR}"),
    ("month", f"{_YEAR}[- ]{_NAME}"),
    ("quarter", f"{_YEAR}[- ]?q(?P<quarter>[1-4])"),
    ("quarter", f"q(?P<quarter>[1-4])[- /]{_YEAR}"),
    ("week", rf"{_YEAR}[- ]?w(?P<week>\d\d?)"),
    ("two days", rf"{_YEAR}-{_MONTH}-{_DAY}/(?P<end_year>\d{{4}})-(?P<end_month>\d\d)-(?P<end_day>\d\d)"),
)
_WORDS: dict[str, dict[str, int]] = {"name": _MONTHS, "half": {"am": 0, "pm": 12}, "sign": {"+": 1, "-": -1}}


class Parts(dict[str, Numbers]):
    """The named parts of each text as numbers, with NaN where it has none. `zone` is 1 if it states one."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __missing__(self, name: str) -> Numbers:
        return self.setdefault(name, np.full(self.count, np.nan))


class Spelt(NamedTuple):
    """Some texts, taken apart."""

    forms: dict[Form, NDArray[np.bool_]]  # which of them have each form that occurs
    parts: Parts


def take_apart(texts: list[str]) -> Spelt:
    """Arrow's patterns take linear time on any text, and a million timestamps in about a second."""
    plain = pc.utf8_lower(pc.utf8_normalize(pa.array(texts, pa.string()), "NFKC"))
    plain = pc.replace_substring_regex(plain, r"\s\s+", " ")
    spelt = Spelt({}, Parts(len(texts)))
    left = np.arange(len(texts))
    for form, pattern in _PATTERNS:
        found = pc.extract_regex(plain.take(left), f"^{pattern}$")
        matches = found.is_valid().to_numpy(zero_copy_only=False)
        if matches.any():
            spelt.forms.setdefault(form, np.zeros(len(texts), bool))[left[matches]] = True
            for name, values in _numbers(found.drop_null()):
                spelt.parts[name][left[matches]] = values
            left = left[~matches]
    return spelt


def _numbers(found: pa.StructArray) -> Iterator[tuple[str, Numbers]]:
    for field, texts in zip(found.type, found.flatten(), strict=True):
        values = pc.if_else(pc.equal(texts, ""), None, texts)
        if words := _WORDS.get(field.name):
            values = pa.array(words.values()).take(pc.index_in(values, pa.array(words.keys())))
        elif field.name == "zone":
            values = values.is_valid()
        yield "month" if field.name == "name" else field.name, values.cast(pa.float64()).to_numpy(zero_copy_only=False)
