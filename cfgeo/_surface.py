"""Named layers on one north-up grid."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from affine import Affine
from geopandas import GeoDataFrame
from numpy.typing import ArrayLike
from pyproj import CRS

from cfgeo._core.threads import available
from cfgeo._geo.cells import CellTable
from cfgeo._geo.coordinates import Array
from cfgeo._geo.crs import parse_crs
from cfgeo._geo.grid import Grid, Tile
from cfgeo._io.atomic import PathLike
from cfgeo._io.write import gpkg
from cfgeo._predict import cluster, tiles
from cfgeo._progress import bar
from cfgeo.errors import InputError, some

if TYPE_CHECKING:
    import xarray

Layers = str | Sequence[str] | None

MAX_POLYGONS = 5_000_000

_HINTS = {
    "rate": "an offset in the formula",
    "medium_scale": "two breaks=",
    "p_exceed": "exceed=",
}


class NoSuchLayer(InputError, KeyError):
    """A `KeyError` too, since layers are looked up like the items of a dict."""

    __str__ = InputError.__str__


class Surface:
    """Named layers on one north-up grid, as made by `Model.predict_grid`.

    `surface["pred"]` is a 2-D array whose first row is the northernmost, with NaN outside the mask. A lazy surface
    holds no values: each use computes the layers that it needs, tile by tile, on the open Dask client if there is one.

    Build one yourself to write or draw layers that you have derived.

    Args:
        layers: 2-D arrays of one shape, by name.
        transform: From (column, row) to the coordinates of a cell's north-west corner, as in rasterio.
        crs: The CRS of those coordinates.
        metadata: Text to store in the files that are written.

    Examples:
        >>> import cfgeo
        >>> model = cfgeo.fit(cfgeo.datasets.load("city"), "cases ~ pop + com", family="poisson")
        >>> surface = model.predict_grid(500)
        >>> width = surface["pred_upper"] - surface["pred_lower"]
        >>> cfgeo.Surface({"width": width}, surface.transform, surface.crs).layers
        ['width']
    """

    _job: tiles.TileJob | None = None
    _threads: int | None = None
    _progress: bool | None = None

    def __init__(
        self, layers: Mapping[str, ArrayLike], transform: Affine, crs: Any, metadata: Mapping[str, str] | None = None
    ) -> None:
        self._arrays = {name: np.ma.asarray(values, np.float64).filled(np.nan) for name, values in layers.items()}
        shapes = {array.shape for array in self._arrays.values()}
        if len(shapes) != 1 or len(shape := shapes.pop()) != 2 or 0 in shape:
            raise InputError("A Surface needs at least one layer, and all must be 2-D arrays of the same shape.")
        self._names = list(self._arrays)
        if len({name.lower() for name in self._names if isinstance(name, str) and name}) < len(self._names):
            raise InputError(f"Layer names must be text and differ by more than letter case: {self._names}.")
        if not isinstance(transform, Affine):
            raise InputError(f"transform must be an affine.Affine, as in rasterio; not a {type(transform).__name__}.")
        self._grid = Grid.from_transform(transform, shape, parse_crs(crs))
        self._metadata = {str(key): str(value) for key, value in (metadata or {}).items()}
        self._tables: dict[str, pd.DataFrame] = {}

    @classmethod
    def _of_job(
        cls,
        job: tiles.TileJob,
        names: list[str],
        metadata: dict[str, str],
        tables: dict[str, pd.DataFrame],
        threads: int | None,
        progress: bool | None,
    ) -> Self:
        surface = cls.__new__(cls)
        surface._job, surface._grid, surface._names, surface._arrays = job, job.mask.grid, names, {}
        surface._metadata, surface._tables, surface._threads, surface._progress = metadata, tables, threads, progress
        return surface

    @property
    def layers(self) -> list[str]:
        """The names of the layers."""
        return list(self._names)

    @property
    def crs(self) -> CRS:
        """The CRS of the grid."""
        return self._grid.crs

    @property
    def transform(self) -> Affine:
        """From (column, row) to the coordinates of a cell's north-west corner, as in rasterio."""
        return self._grid.transform

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return self._grid.shape

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The outer edges of the grid: west, south, east and north, in the units of its CRS."""
        return self._grid.bounds

    @property
    def metadata(self) -> dict[str, str]:
        """What is stored in the files: the formula, family, interval level, breaks (metres) and cfgeo's version."""
        return dict(self._metadata)

    @property
    def lazy(self) -> bool:
        """Whether values are computed on each use, and not held in memory."""
        return self._job is not None

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str):
            raise NoSuchLayer(f"Index a surface with the name of one layer: {some(self._names, 20)}.")
        return self.compute(name)._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __repr__(self) -> str:
        (rows, columns), size = self.shape, self._grid.cell_metres[0]
        head = f"<cfgeo.Surface{' (lazy)' * self.lazy}: {rows:,} x {columns:,} cells of {size:.6g} m, {self.crs.name}"
        return "\n ".join([head, ", ".join(self._names), *filter(None, [self._metadata.get("note")])]) + ">"

    def compute(self, layers: Layers = None, *, client: Any = None) -> Surface:
        """A surface that holds these layers (by default, all) in memory. `client` is as in `to_geotiff`."""
        names = choose_layers(layers, self._names)
        if self._job is None:
            arrays = {name: self._arrays[name] for name in names}
        else:
            tiles.require_memory(self._grid, len(names))
            with closing(self._tiles(names, client)) as stream:
                arrays = dict(zip(names, tiles.assemble(self._grid.whole, names, stream), strict=True))
        surface = Surface(arrays, self.transform, self.crs, self._metadata)
        surface._tables, surface._threads, surface._progress = self._tables, self._threads, self._progress
        return surface

    def to_geotiff(self, path: PathLike, layers: Layers = None, *, client: Any = None) -> Path:
        """Write a cloud-optimised GeoTIFF with a named float32 band per layer, and beside it a `.qml` for QGIS.

        A lazy surface is streamed by tile. An older file is replaced only once the new one is complete.

        Args:
            path: A name that ends in `.tif`.
            layers: A name or a list of names; by default, all.
            client: For a lazy surface, the `distributed.Client` to compute on. By default that is the open one, if
                any; False keeps the work in this process. The file is always written by this process.
        """
        from cfgeo._io.write.export import write_geotiff

        names = choose_layers(layers, self._names)
        with closing(self._tiles(names, client)) as stream:
            write_geotiff(path, self._grid, names, stream, self._metadata, self._threads or available(), self._progress)
        return Path(path)

    def to_gpkg(self, path: PathLike, layers: Layers = None, *, layer: str = "cells") -> Path:
        """Write the cells as styled polygons in the GeoPackage layer `layer`, with the coefficient and scale tables.

        Other layers and styles of an existing GeoPackage are kept.
        """
        gpkg.check_target(path, layer)
        names, tables = choose_layers(layers, self._names), gpkg.table_names(layer, "cells", self._tables)
        gpkg.write_gpkg(path, layer, self.to_geodataframe(names), names, tables, self._metadata)
        return Path(path)

    def export(self, folder: PathLike, layers: Layers = None, *, client: Any = None) -> Path:
        """Write a styled GeoTIFF per layer, `cells.gpkg`, and `project.qgs`, a QGIS project that opens them all.

        The folder is made if need be and can be moved afterwards. Files of the same names are replaced once all the
        new ones are complete. `layers` and `client` are as in `to_geotiff`. Returns the path of the project.
        """
        from cfgeo._io.write.export import write_folder

        names = choose_layers(layers, self._names)
        with closing(self._tiles(names, client)) as stream:
            settings = self._threads or available(), self._progress
            return write_folder(folder, self._grid, names, stream, self._tables, self._metadata, *settings)

    def to_geodataframe(self, layers: Layers = None) -> GeoDataFrame:
        """A polygon per cell that has a value, row by row from the north-west, with a column per layer."""
        names = choose_layers(layers, self._names)
        table = CellTable(self._grid, names, MAX_POLYGONS)
        with closing(self._tiles(names, None)) as stream:
            if any(table.overflowed for _ in table.watch(stream)):
                raise InputError(f"Over {MAX_POLYGONS:,} cells are too many for polygons. Use to_geotiff() instead.")
        return gpkg.with_geometry(*table.result(), self.crs)

    def to_xarray(self, layers: Layers = None) -> xarray.Dataset:
        """A dataset with a variable per layer on `y` and `x`, whose CRS and transform rioxarray understands.

        It is backed by Dask if the surface is lazy. A chunk computes all of `layers` at once, so name only those
        that you need.
        """
        xr, names = cluster.optional("xarray"), choose_layers(layers, self._names)
        arrays = [self._arrays[name] for name in names] if self._job is None else cluster.lazy_array(self._job, names)
        axes = {attributes.get("axis"): attributes for attributes in self.crs.cs_to_cf()}
        reference = self.crs.to_cf() | {"GeoTransform": " ".join(repr(float(v)) for v in self.transform.to_gdal())}
        x, y = self._grid.axes(self._grid.whole)
        coordinates = {"y": ("y", y, axes.get("Y")), "x": ("x", x, axes.get("X")), "spatial_ref": ((), 0, reference)}
        encoding = {"grid_mapping": "spatial_ref", "_FillValue": np.nan}
        variables = {name: xr.Variable(("y", "x"), arrays[k], None, dict(encoding)) for k, name in enumerate(names)}
        return xr.Dataset(variables, coordinates, self.metadata)

    def plot(self, layers: Layers = None, *, ax: Any = None) -> Any:
        """Draw layers as maps, side by side: by default the risk, its uncertainty and the scale components.

        `ax` is an Axes for each layer. Returns the Axes if `layers` is one name, and otherwise the Figure.
        """
        from cfgeo.plot import maps

        return maps(self, layers, ax=ax)

    def explore(self, layers: Layers = None, *, tiles: Any = "OpenStreetMap") -> Any:
        """An interactive `folium.Map` with switchable layers. It needs the `explore` extra.

        `tiles` is the base map, as in `folium.Map`; None for none.
        """
        from cfgeo.plot import explore

        return explore(self, layers, tiles=tiles)

    def _tiles(self, names: Sequence[str], client: Any) -> Generator[Tile, None, None]:
        if self._job is not None:
            yield from tiles.run(self._job, names, self._threads, cluster.choose_client(client), self._progress)
            return
        with bar(self._grid.size, "Writing", self._progress) as advance:
            for window in self._grid.whole.tiles():
                yield window, {name: self._arrays[name][window] for name in names}
                advance(window.shape[0] * window.shape[1])


def choose_layers(layers: Layers, offered: Sequence[str]) -> list[str]:
    """The layers that a user asks for, in that order; all for None."""
    if layers is None:
        return list(offered)
    names = list(dict.fromkeys(layers)) if np.iterable(layers) and not isinstance(layers, str) else [layers]
    if not names:
        raise InputError(f"layers= is empty. Choose from: {some(offered, 20)}.")
    for name in names:
        if name not in offered:
            hint = f" It takes {_HINTS[name]}." if name in _HINTS else ""
            raise NoSuchLayer(f"There is no layer {name!r}.{hint} Choose from: {some(offered, 20)}.")
    return [str(name) for name in names]
