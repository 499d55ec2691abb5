"""Progress on standard error: a bar for someone who is watching, and plain lines for a log that asks for them."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY = 2.0  # seconds of work before a bar appears unasked
_LEAST_GAP = 0.5  # seconds between the lines of a log...
_GAP_SHARE = 0.05  # ...or this share of the time so far, so that an hour's work takes about 140 lines

Advance = Callable[[float], object]


@contextmanager
def bar(total: float, description: str, enabled: bool | None = None) -> Iterator[Advance]:
    """Yield `advance(amount)`, which adds to the work done out of `total`.

    With `enabled=None` the bar appears only in a terminal or a notebook, once the work has lasted two seconds.
    """
    # There is no stderr under pythonw, as in QGIS.
    if sys.stderr is None or not (is_watched() if enabled is None else enabled):
        yield lambda amount=1: None  # type: ignore[misc]
    elif not is_watched():
        yield _Lines(total, description)
    else:
        from tqdm import tqdm

        with tqdm(
            total=total,
            desc=description,
            file=sys.stderr,
            delay=0 if enabled else _DELAY,
            leave=bool(enabled),
            mininterval=0.2,
            miniters=0,
            bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        ) as meter:
            yield lambda amount=1: meter.update(min(amount, total - meter.n))  # type: ignore[misc]


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, where a line can be redrawn."""
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return bool(is_terminal) or type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))


class _Lines:
    """Such as "Fitting: 40%". The QGIS plugin reads them."""

    def __init__(self, total: float, description: str) -> None:
        self.total = total
        self.description = description
        self.done = 0.0
        self.start = self.last = time.monotonic()
        self.shown = -1
        self._show(0)

    def __call__(self, amount: float = 1) -> None:
        self.done += amount
        percent = min(int(round(100 * self.done / self.total, 6)), 100) if self.total else 100
        now = time.monotonic()
        is_due = now - self.last >= max(_LEAST_GAP, _GAP_SHARE * (now - self.start))
        if self.shown < 100 and (is_due or percent == 100):
            self.last = now
            self._show(percent)

    def _show(self, percent: int) -> None:
        self.shown = percent
        print(f"{self.description}: {percent}%", file=sys.stderr, flush=True)
