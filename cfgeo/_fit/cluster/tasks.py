"""Work on a Dask cluster, as ordinary tasks. Nothing is scattered, so the scheduler can redo whatever is lost."""

import pickle
import uuid
from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any, TypeVar

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.blocks.division import Block

T = TypeVar("T")

_ALLOW_LARGE_TASK = {"distributed.admin.large-graph-warning-threshold": "1 TB"}


def on_partitions(client: Any, frame: Any, work: Callable[[Any], Any]) -> list[Any]:
    """A future of `work` on each partition. The partitions themselves are not kept."""
    import dask

    tasks = [dask.delayed(work, name=_key("work"), traverse=False)(part) for part in frame.to_delayed()]
    return list(client.compute(tasks))


def items(client: Any, futures: Sequence[Any], item: int) -> list[Any]:
    """Futures of one item of each result."""
    return list(client.map(getitem, futures, [item] * len(futures), key=_key("item"), pure=False))


class ClusterBlocks:
    """Blocks in the workers' memory. Each of the `cuts` is a future of some rows by block, for the `needing` blocks."""

    def __init__(self, client: Any, boxes: Array, cuts: Sequence[Any], needing: Sequence[Sequence[int]]) -> None:
        self._client = client
        parts: list[list[Any]] = [[] for _ in boxes]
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
        return list(self._client.gather(self._submit(work, self._blocks)))

    def advance(self, work: Callable[[Block, Any], tuple[Any, T]]) -> list[T]:
        results = self._submit(work, self._blocks, self._states)
        self._states = items(self._client, results, 0)
        answers = items(self._client, results, 1)
        del results
        return list(self._client.gather(answers))

    def release(self) -> None:
        """Free the workers' memory now, even if a traceback still holds this object."""
        self._blocks.clear()
        self._states.clear()

    def _submit(self, work: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        """`work` holds the coarse knots, so it is sent once."""
        import dask

        with dask.config.set(_ALLOW_LARGE_TASK):
            shared = self._client.submit(pickle.loads, pickle.dumps(work), key=_key("work"))
        return [self._client.submit(_call, shared, *own, key=_key("solve")) for own in zip(*arguments, strict=True)]


def _call(work: Callable[..., Any], *arguments: Any) -> Any:
    return work(*arguments)


def _key(kind: str) -> str:
    return f"cfgeo-{kind}-{uuid.uuid4().hex}"
