"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY = 2.0  # seconds of work before a bar appears unasked


@contextmanager
def bar(total: float, description: str, enabled: bool | None = None) -> Iterator[Callable[[float], object]]:
    """Yield `advance(amount)`, which adds to the work done out of `total`.

    With `enabled=None` the bar appears only once the work has lasted two seconds.
    """
    if (enabled is not None and not enabled) or sys.stderr is None:  # no stderr under pythonw, as in QGIS
        yield lambda amount=1: None  # type: ignore[misc]
        return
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
