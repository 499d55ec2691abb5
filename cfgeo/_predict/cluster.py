"""Run tiles on Dask. It is optional, so nothing here imports it until it is used."""

import pickle
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from cfgeo._geo.grid import TILE, Window
from cfgeo.errors import CfgeoError, InputError

CHUNK = 2 * TILE  # cells along the side of a Dask chunk: whole tiles, and enough work to outweigh a task's cost

# The model is a task's data, not scattered: the scheduler then keeps it, and can give it out again after any loss.
_ALLOW_LARGE_TASK = {"distributed.admin.large-graph-warning-threshold": "1 TB"}


def optional(module: str) -> Any:
    """Import xarray or Dask, each of which has an extra of its own name."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise CfgeoError(f"This needs {package}: pip install 'cfgeo[{package}]'.") from error


def choose_client(client: Any) -> Any:
    """The client to run on, or None for this process. As in Dask, an open client is used unless told otherwise."""
    if client is False:
        return None
    if client is not None:
        if not hasattr(client, "scheduler_info"):
            raise InputError(f"client= must be a distributed.Client, or False for this process; not {client!r:.60}.")
        if client.status != "running":
            raise InputError("The Dask client is closed. Open a new one, or pass client=False to work in this process.")
        return client
    distributed = sys.modules.get("distributed")
    if distributed is not None and not hasattr(distributed.worker.thread_state, "key"):  # a task must not wait on tasks
        with suppress(ValueError):
            return distributed.default_client()
    return None


@contextmanager
def on_client(job: Callable[..., Any], client: Any) -> Iterator[tuple[Callable[..., Any], int]]:
    """Send `job` once. Gives a function that submits a call of it, and how many calls to keep in flight."""
    with optional("dask").config.set(_ALLOW_LARGE_TASK):
        shared = client.submit(pickle.loads, pickle.dumps(job), key=_key("model"))

    def submit(*arguments: Any) -> Any:
        return client.submit(partial(_call, arguments), shared, key=_key("tile"))

    try:
        yield submit, 2 * sum(client.nthreads().values()) + 2
    finally:
        shared.release()


def shared(value: Any) -> Any:
    """`value` as one node of a Dask graph, however many tasks use it."""
    return optional("dask").delayed(value, name=_key("model"), traverse=False)


def lazy_array(job: Any, names: Sequence[str]) -> Any:
    """A Dask array of `(layers, times, rows, columns)`. A chunk holds every layer, as they share most of the work."""
    array = optional("dask.array")
    chunks = array.core.normalize_chunks((-1, 1, CHUNK, CHUNK), (len(names), len(job.steps), *job.mask.grid.shape))
    meta = np.empty((0, 0, 0, 0))
    return array.map_blocks(_chunk, job=shared(job), names=list(names), chunks=chunks, meta=meta, dtype=float)


def _chunk(job: Any, names: Sequence[str], block_info: Any = None) -> Any:
    _, (step, _), rows, columns = block_info[None]["array-location"]
    return job.block(Window(slice(*rows), slice(*columns)), names, step)[:, None]


def _key(kind: str) -> str:
    return f"cfgeo-{kind}-{uuid.uuid4().hex}"


def _call(arguments: Sequence[Any], job: Callable[..., Any]) -> Any:
    return job(*arguments)
