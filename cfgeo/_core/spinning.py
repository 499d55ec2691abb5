"""A short wait that keeps its core awake. For Linux only.

In the cloud, the host takes an idle virtual core away, and may need a millisecond to give it back. That is as long as a
piece of the solver's work. The wait does not call `sched_yield`: beside any other task, that loses a whole tick.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core.typing import signature

from cfgeo._core.arrays import Ints
from cfgeo._core.jit import inline, kernel

# In nanoseconds.
_LONGEST = 5_000_000  # longer than nearly all the gaps in a fit's parallel work
_GRACE = 30_000  # for the other thread to give up the GIL: waiting for that would put this one to sleep after all

_MONOTONIC = 1
_clock_gettime: Any = types.ExternalFunction("clock_gettime", signature(types.int32, types.int32, types.voidptr))


@kernel
def rest(is_done: Ints, calls: Ints, awaited: int) -> None:
    """Raise `is_done`, now that the GIL is free. Return soon after the `calls` reach `awaited`, or after a while."""
    is_done[0] = 1
    clock = np.empty(2, np.int64)
    end = _now(clock) + _LONGEST
    while _now(clock) < end:
        if calls[0] >= awaited:
            end = min(end, _now(clock) + _GRACE)


@kernel
def wait(is_done: Ints) -> None:
    """Return when another thread has raised `is_done`, or after a while."""
    clock = np.empty(2, np.int64)
    end = _now(clock) + _LONGEST
    while _now(clock) < end and not is_done[0]:
        pass


@inline
def _now(clock: Ints) -> int:
    _clock_gettime(_MONOTONIC, clock.ctypes.data)
    return int(clock[0] * 1_000_000_000 + clock[1])
