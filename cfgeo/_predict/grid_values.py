"""Named layers on one grid, as plain data: held in memory, or computed tile by tile on each use."""

from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from affine import Affine
from numpy.typing import ArrayLike

from cfgeo._geo.coordinates import Array
from cfgeo._geo.crs import parse_crs
from cfgeo._geo.grid import Grid, Tile
from cfgeo._predict import cluster, tiles
from cfgeo._predict.grid_times import with_times
from cfgeo._predict.layer_names import Layers, choose_layers
from cfgeo._predict.memory import free_memory, require_memory, too_large
from cfgeo._predict.times import chosen_times, is_one_time
from cfgeo._progress import bar
from cfgeo._time.timeline import Timeline
from cfgeo.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class GridValues:
    """What a `Surface` holds, and hands to the code that writes and draws it. It has either `arrays` or a `job`."""

    grid: Grid
    names: list[str]
    metadata: dict[str, str]
    arrays: dict[str, Array] = field(default_factory=dict)
    job: tiles.TileJob | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # written beside the cells in a GeoPackage
    threads: int | None = None
    progress: bool | None = None
    timeline: Timeline | None = None  # of a series of maps, whose arrays are `(times, rows, columns)`

    @classmethod
    def of_arrays(
        cls,
        layers: Mapping[str, ArrayLike],
        transform: Affine,
        crs: Any,
        metadata: Mapping[str, str] | None,
        timeline: Timeline | None = None,
    ) -> Self:
        """Check the arguments of `Surface`."""
        arrays = {name: np.ma.asarray(values, np.float64).filled(np.nan) for name, values in layers.items()}
        shapes = {array.shape for array in arrays.values()}
        leading = () if timeline is None else (len(timeline),)
        if len(shapes) != 1 or len(shape := shapes.pop()) < 2 or shape[:-2] != leading or 0 in shape:
            raise InputError(
                "A Surface needs at least one layer, and all must be 2-D arrays of the same shape; or, if it has "
                "times, 3-D arrays with a map for each."
            )
        names = list(arrays)
        if len({name.lower() for name in names if isinstance(name, str) and name}) < len(names):
            raise InputError(f"Layer names must be text and differ by more than letter case: {names}.")
        if not isinstance(transform, Affine):
            raise InputError(f"transform must be an affine.Affine, as in rasterio; not a {type(transform).__name__}.")
        grid = Grid.from_transform(transform, shape[-2:], parse_crs(crs))
        texts = {str(key): str(value) for key, value in (metadata or {}).items()}
        return cls(grid, names, with_times(texts, timeline), arrays, timeline=timeline)

    @property
    def steps(self) -> int:
        """The number of maps in each layer."""
        return 1 if self.timeline is None else len(self.timeline)

    def at(self, time: Any) -> Self:
        """Some times of a series. A single time gives a plain map."""
        if self.timeline is None:
            raise InputError("This surface is a single map. For a series, give several times to predict_grid.")
        steps = self.timeline.steps_of(chosen_times(self.timeline.axis, self.timeline.floats, time))
        chosen = self.take(steps)
        if not is_one_time(time):
            return chosen
        arrays = {name: array[0] for name, array in chosen.arrays.items()}
        return replace(chosen, metadata=with_times(self.metadata, chosen.timeline, False), arrays=arrays, timeline=None)

    def take(self, steps: Any) -> Self:
        """The maps at these positions of a series."""
        assert self.timeline is not None
        timeline = self.timeline.take(steps)
        return replace(
            self,
            metadata=with_times(self.metadata, timeline),
            arrays={name: array[steps] for name, array in self.arrays.items()},
            job=self.job and replace(self.job, steps=[self.job.steps[step] for step in steps]),
            timeline=timeline,
        )

    def compute(self, layers: Layers = None, client: Any = None) -> Self:
        """These layers, in memory."""
        names = choose_layers(layers, self.names)
        if self.job is None:
            arrays = {name: self.arrays[name] for name in names}
        else:
            require_memory(self.grid, len(names), self.steps)
            try:
                with closing(self.stream(names, client)) as stream:
                    series = tiles.assemble_series(self.grid, names, self.steps, stream)
                arrays = dict(zip(names, series[:, 0] if self.timeline is None else series, strict=True))
            except MemoryError:  # a limit that could not be seen, or memory that was taken meanwhile
                raise too_large(self.grid, len(names), free_memory(), self.steps) from None
        held = self.of_arrays(arrays, self.grid.transform, self.grid.crs, self.metadata, self.timeline)
        return replace(held, tables=self.tables, threads=self.threads, progress=self.progress)

    def stream(self, names: Sequence[str], client: Any) -> Generator[Tile, None, None]:
        """Every tile of these layers, time by time. Closing the generator stops the work."""
        if self.job is not None:
            yield from tiles.run(self.job, names, self.threads, cluster.choose_client(client), self.progress)
            return
        with bar(self.grid.size * self.steps, "Writing", self.progress) as advance:
            for step in [...] if self.timeline is None else range(self.steps):
                for window in self.grid.whole.tiles():
                    yield window, {name: self.arrays[name][step][window] for name in names}
                    advance(window.shape[0] * window.shape[1])
