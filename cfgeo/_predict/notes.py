"""Ways to give a warning once, although the tiles or partitions that meet its cause run in other processes."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Hashable

from cfgeo._formula.notices import Notices

_REMEMBERED = 4096  # topics; a worker that lives for weeks must not keep them all

_claimed: OrderedDict[tuple[str, Hashable], None] = OrderedDict()
_lock = threading.Lock()


class Muted(Notices):
    """Warns of nothing, and keeps the topics for whoever is waiting for the result."""

    def __init__(self) -> None:
        super().__init__()
        self.topics: set[Hashable] = set()

    def claim(self, topic: Hashable) -> bool:
        self.topics.add(topic)
        return False


class PerProcess(Notices):
    """For a Dask graph, whose results no code of ours gathers. All pickled copies in a process share one memory."""

    def __init__(self) -> None:
        super().__init__()
        self._key = uuid.uuid4().hex

    def claim(self, topic: Hashable) -> bool:
        with _lock:
            if (self._key, topic) in _claimed:
                return False
            _claimed[self._key, topic] = None
            if len(_claimed) > _REMEMBERED:
                _claimed.popitem(last=False)
        return True
