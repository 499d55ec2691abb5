"""Warnings that are given once in a call, however many tiles or partitions meet their cause."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cfgeo.errors import warn


class Notices:
    """The topics that one call has warned of. Threads may share it, and it can be pickled."""

    def __init__(self) -> None:
        self._claims: dict[Hashable, object] = {}

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Inside this block, and in this thread, each topic is new only once."""
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def claim(self, topic: Hashable) -> bool:
        """True for the first caller alone. `setdefault` is atomic, so no lock is needed."""
        mine = object()
        return self._claims.setdefault(topic, mine) is mine


_CURRENT: ContextVar[Notices | None] = ContextVar("notices", default=None)


def is_new(topic: Hashable) -> bool:
    """Whether `topic` has yet to be warned of. Outside `Notices.kept` it always has."""
    notices = _CURRENT.get()
    return notices is None or notices.claim(topic)


def warn_once(message: str, topic: Hashable = None) -> None:
    """Warn, unless this call has already warned of `topic`, which by default is the message itself."""
    if is_new(topic or message):
        warn(message)
