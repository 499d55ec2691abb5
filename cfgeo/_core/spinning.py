"""A short wait that keeps its core awake. For Linux only.

In the cloud, the host takes an idle virtual core away, and may need a millisecond to give it back. That is as long as a
piece of the solver's work.
"""

from numba import types

from cfgeo._core.arrays import Ints
from cfgeo._core.jit import kernel

_TURNS = 10_000  # a few milliseconds: longer than nearly all the gaps in a fit's parallel work
_give_way = types.ExternalFunction("sched_yield", types.int32())  # to any other thread that wants the core


@kernel
def spin(counter: Ints, awaited: int) -> None:
    """Return when another thread has raised `counter[0]` to `awaited`, or after a while."""
    for _ in range(_TURNS):
        if counter[0] >= awaited:
            return
        _give_way()
