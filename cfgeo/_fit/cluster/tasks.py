"""Work on a Dask cluster, as ordinary tasks. Nothing is scattered, so the scheduler can redo whatever is lost."""

import pickle
import uuid
from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any, TypeVar

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.blocks.block import Block

T = TypeVar("T")

_ALLOW_LARGE_TASK = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
_COMBINED_AT_ONCE = 8  # results: few enough for one worker to hold


def on_partitions(client: Any, frame: Any, work: Callable[[Any], Any]) -> list[Any]:
    """A future of `work` on each partition. The partitions themselves are not kept."""
    import dask

    tasks = [dask.delayed(work, name=_key("work"), traverse=False)(part) for part in frame.to_delayed()]
    return list(client.compute(tasks))


def on_each(client: Any, work: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """Futures of `work`, mapped over futures. It may hold the coarse knots, which are large, so it is sent once."""
    import dask

    with dask.config.set(_ALLOW_LARGE_TASK):
        shared = client.submit(pickle.loads, pickle.dumps(work), key=_key("work"))
    return [client.submit(_call, shared, *own, key=_key("call")) for own in zip(*arguments, strict=True)]


def combined(client: Any, futures: Sequence[Any], together: Callable[[Sequence[T]], T]) -> T:
    """All the results as one, put `together` on the workers a few at a time."""
    while len(futures) > 1:
        starts = range(0, len(futures), _COMBINED_AT_ONCE)
        futures = on_each(client, together, [futures[start : start + _COMBINED_AT_ONCE] for start in starts])
    result: T = futures[0].result()
    return result


def memory_per_thread(client: Any) -> int | None:
    """In bytes: the least among the workers that have a limit."""
    workers = client.scheduler_info()["workers"].values()
    return min((own["memory_limit"] // own["nthreads"] for own in workers if own["memory_limit"]), default=None)


def items(client: Any, futures: Sequence[Any], item: int) -> list[Any]:
    """Futures of one item of each result."""
    return list(client.map(getitem, futures, [item] * len(futures), key=_key("item"), pure=False))


class ClusterBlocks:
    """Blocks in the workers' memory. Each of the `cuts` is a future of some rows, by the number of a box."""

    def __init__(self, client: Any, boxes: Array, cuts: Sequence[Any]) -> None:
        self._client = client
        parts: list[list[Any]] = [[] for _ in boxes]
        needing = client.gather(on_each(client, list, cuts))
        for cut, numbers in zip(cuts, needing, strict=True):
            for number in numbers:
                parts[number].append(client.submit(getitem, cut, number, key=_key("part")))
        self._blocks = [
            client.submit(Block.joined, box, *own, key=_key("block")) for box, own in zip(boxes, parts, strict=True)
        ]
        self._states: list[Any] = [None] * len(boxes)

    def __len__(self) -> int:
        return len(self._blocks)

    def ask(self, work: Callable[[Block], T]) -> list[T]:
        return list(self._client.gather(on_each(self._client, work, self._blocks)))

    def advance(self, work: Callable[[Block, Any], tuple[Any, T]]) -> list[T]:
        results = on_each(self._client, work, self._blocks, self._states)
        self._states = items(self._client, results, 0)
        answers = items(self._client, results, 1)
        del results
        return list(self._client.gather(answers))

    def release(self) -> None:
        """Free the workers' memory now, even if a traceback still holds this object."""
        self._blocks.clear()
        self._states.clear()


def _call(work: Callable[..., Any], *arguments: Any) -> Any:
    return work(*arguments)


def _key(kind: str) -> str:
    return f"cfgeo-{kind}-{uuid.uuid4().hex}"
