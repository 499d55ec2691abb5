"""From the partitions of a frame to blocks on the workers: read the rows, count them by place, and cut them up."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import Any

from geopandas import GeoDataFrame

from cfgeo._core.crossfit.blocks.census import Census
from cfgeo._core.crossfit.blocks.division import CROWDED_ROWS, Division
from cfgeo._core.types import Problem
from cfgeo._fit.cluster.reading import Tally
from cfgeo._fit.cluster.tasks import ClusterBlocks, combined, items, memory_per_thread, on_each, on_partitions
from cfgeo.errors import InputError

_LEAST_SITES = 100  # with fewer, the ladder has no room for both coarse and fine scales
_BYTES_PER_ROW = 2_000  # of a block while it is solved, with the margin that Dask wants before it stops a worker
_LARGEST_UNLIMITED = 4_000_000  # rows in a block, if the workers state no limit to their memory


def into_blocks(
    client: Any, frame: Any, read: Callable[[GeoDataFrame], tuple[Problem | None, Tally]], crs_name: str, seed: int
) -> tuple[ClusterBlocks, Division, Tally]:
    """`read` gives the usable rows of a partition, if any, in the CRS of that name."""
    problems, tally = _read(client, frame, read)
    census = combined(client, on_each(client, partial(_census, seed), problems), Census.together)
    if (sites := len(census.sites)) < _LEAST_SITES:
        raise InputError(
            f"The usable rows lie at only {sites} site(s), and a fit on Dask needs {_LEAST_SITES}. Add up the rows of "
            "each site, or fit data.compute() in memory."
        )
    division = Division.of(census)
    _refuse_crowding(division, memory_per_thread(client), crs_name)
    cuts = on_each(client, division.cut, problems)
    del problems  # so that each is freed as soon as it is cut
    return ClusterBlocks(client, division.boxes, cuts), division, tally


def _read(client: Any, frame: Any, read: Callable[[GeoDataFrame], Any]) -> tuple[Sequence[Any], Tally]:
    """A future of the rows of each partition that has any."""
    results = on_partitions(client, frame, read)
    tallies = client.gather(items(client, results, 1))
    usable = [result for result, tally in zip(results, tallies, strict=True) if tally.used]
    return items(client, usable, 0), reduce(add, tallies)


def _census(seed: int, problem: Problem) -> Census:
    return Census.of(problem.xy, seed)


def _refuse_crowding(division: Division, memory: int | None, crs_name: str) -> None:
    """Before any block is made: one that is too large would kill one worker after another."""
    needed = division.most_rows * _BYTES_PER_ROW
    fits = division.most_rows <= _LARGEST_UNLIMITED if memory is None else needed <= memory
    if division.most_rows <= CROWDED_ROWS or fits:
        return
    east, north = division.densest
    have = "state no memory_limit" if memory is None else f"have {memory / 1e9:.1f} GB for each thread"
    raise InputError(
        f"The rows are too crowded around ({east:.0f}, {north:.0f}) in {crs_name}: one worker would have to solve "
        f"{division.most_rows:,} of them at once. That takes about {needed / 1e9:.1f} GB, and the workers {have}. "
        "Give them that much, add up or thin the rows there, or fit that place apart. If it stands for an unknown "
        "position, drop its rows."
    )
