"""Refuse a grid that is too large for memory, before any of it is computed."""

from contextlib import suppress
from pathlib import Path

from cfgeo._geo.grid import Grid
from cfgeo.errors import InputError

_MEMORY_SHARE = 0.8  # of what is free; the rest is for the tiles in flight
_BYTES_PER_VALUE = 8  # float64


def require_memory(grid: Grid, layers: int) -> None:
    """Refuse a grid whose layers would not fit in memory."""
    needed = _BYTES_PER_VALUE * layers * grid.size
    free = free_memory()
    if needed > _MEMORY_SHARE * free:
        raise InputError(
            f"Cells of {grid.cell_metres[0]:g} metres make a grid of {grid.size:,} cells, which needs "
            f"{needed / 1e9:,.1f} GB for {layers} layer(s); {free / 1e9:,.1f} GB are free. cell_size is in metres. "
            "If that size is meant, stream it to disk: model.predict_grid(..., lazy=True).to_geotiff(path)."
        )


def free_memory() -> int:
    """Bytes that this process could still take, within its container's limit if it has one."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free = min(free, int(Path(file).read_text()) - psutil.Process().memory_info().rss)
    return free
