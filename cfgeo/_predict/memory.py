"""Refuse a grid that is too large for memory, before any of it is computed."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from cfgeo._core import control_groups
from cfgeo._geo.grid import CELL_SIZE, Grid
from cfgeo.errors import InputError, either

_MEMORY_SHARE = 0.8  # of what is free; the rest is for the tiles in flight
_BYTES_PER_VALUE = 8  # float64

# By controller, which is "" in version 2: the files of the limit and the use, and the statistics of the file cache.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", ("inactive_file", "active_file")),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
}


def require_memory(grid: Grid, layers: int, times: int = 1) -> None:
    """Refuse a grid whose layers would not fit in memory."""
    free = free_memory()
    if _BYTES_PER_VALUE * layers * times * grid.size > _MEMORY_SHARE * free:
        raise too_large(grid, layers, free, times)


def too_large(grid: Grid, layers: int, free: int, times: int = 1) -> InputError:
    needed = _BYTES_PER_VALUE * layers * times * grid.size
    when = "" if times == 1 else f" at {times:,} times"
    problem = (
        f"Cells of {grid.cell_metres[0]:g} metres make a grid of {grid.size:,} cells, which needs "
        f"{needed / 1e9:,.1f} GB for {layers} layer(s){when}; {free / 1e9:,.1f} GB are free. "
    )
    cure = either("model.predict_grid(..., lazy=True).to_geotiff(path)", "give --out a .tif file or a folder")
    return InputError(problem + CELL_SIZE + " is in metres. If that size is meant, stream it to disk: " + cure + ".")


def free_memory() -> int:
    """Bytes that this process could still take: of the machine, under `ulimit`, and in its container or batch job."""
    import psutil

    used = psutil.Process().memory_info()
    rooms = [int(psutil.virtual_memory().available), *_under_ulimit(used), *_in_groups(used.rss)]
    return max(0, min(rooms))


def _under_ulimit(used: Any) -> Iterator[int]:
    """`ulimit -v` and `-d` count address space, whether or not it is filled. Only Linux enforces them."""
    if not hasattr(used, "data"):
        return
    import resource

    for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield limit - taken


def _in_groups(own: int) -> Iterator[int]:
    """The room in each of the process's control groups."""
    for controller, files in _GROUP_FILES.items():
        for folder in control_groups.folders(controller):
            with suppress(OSError, ValueError):  # no such group here, or the limit is "max"
                yield _room(folder, *files, own)


def _room(folder: Path, limit_file: str, usage_file: str, cache_keys: tuple[str, ...], own: int) -> int:
    """Other processes of the group count too. The file cache does not, since the kernel gives it up."""
    limit = int((folder / limit_file).read_text())
    used = own
    with suppress(OSError, ValueError):
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used = int((folder / usage_file).read_text()) - sum(int(statistics.get(key, 0)) for key in cache_keys)
    return limit - used
