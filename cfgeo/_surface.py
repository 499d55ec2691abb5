"""Named layers on one north-up grid."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from affine import Affine
from geopandas import GeoDataFrame
from numpy.typing import ArrayLike
from pyproj import CRS

from cfgeo._geo.coordinates import Array
from cfgeo._io.atomic import PathLike
from cfgeo._predict import grid_exports
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.layer_names import Layers, NoSuchLayer
from cfgeo._time.timeline import Timeline
from cfgeo.errors import LONG_LIST, some

if TYPE_CHECKING:
    import xarray


class Surface:
    """Named layers on one north-up grid, as made by `Model.predict_grid`.

    `surface["pred"]` is a 2-D array whose first row is the northernmost, with NaN outside the mask. A lazy surface
    holds no values: each use computes the layers that it needs, tile by tile, on the open Dask client if there is one.

    A series has `times`, and its layers are 3-D: `(time, row, column)`. `at` gives the map of one time.

    Build one yourself to write or draw layers that you have derived.

    Args:
        layers: 2-D arrays of one shape, by name; with `times`, 3-D arrays.
        transform: From (column, row) to the coordinates of a cell's north-west corner, as in rasterio.
        crs: The CRS of those coordinates.
        metadata: Text to store in the files that are written.
        times: For a series, the time of each map, in order: numbers, dates, periods or text such as `2020-01-31`.

    Raises:
        InputError: If the layers are not 2-D arrays of one shape with distinct names, the transform is not a north-up
            `Affine`, the CRS is unknown, or the times do not rise or match the maps. Indexing with an unknown name
            raises one that is also a `KeyError`.

    Examples:
        >>> import cfgeo
        >>> model = cfgeo.fit(cfgeo.datasets.load("city"), "cases ~ pop + com", family="poisson")
        >>> surface = model.predict_grid(500)
        >>> width = surface["pred_upper"] - surface["pred_lower"]
        >>> cfgeo.Surface({"width": width}, surface.transform, surface.crs).layers
        ['width']
    """

    def __init__(
        self,
        layers: Mapping[str, ArrayLike],
        transform: Affine,
        crs: Any,
        metadata: Mapping[str, str] | None = None,
        *,
        times: Any = None,
    ) -> None:
        timeline = None if times is None else Timeline.of_values(times)
        self._values = GridValues.of_arrays(layers, transform, crs, metadata, timeline)

    @property
    def layers(self) -> list[str]:
        """The names of the layers."""
        return list(self._values.names)

    @property
    def times(self) -> pd.Index | None:
        """The times of a series, in order and of the fit's own kind; None for a single map."""
        return None if self._values.timeline is None else self._values.timeline.values

    @property
    def crs(self) -> CRS:
        """The CRS of the grid."""
        return self._values.grid.crs

    @property
    def transform(self) -> Affine:
        """From (column, row) to the coordinates of a cell's north-west corner, as in rasterio."""
        return self._values.grid.transform

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return self._values.grid.shape

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The outer edges of the grid: west, south, east and north, in the units of its CRS."""
        return self._values.grid.bounds

    @property
    def metadata(self) -> dict[str, str]:
        """What is stored in the files: the formula, family, level, breaks (metres), units and cfgeo's version."""
        return dict(self._values.metadata)

    @property
    def lazy(self) -> bool:
        """Whether values are computed on each use, and not held in memory."""
        return self._values.job is not None

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str):
            raise NoSuchLayer(f"Index a surface with the name of one layer: {some(self._values.names, LONG_LIST)}.")
        return self._values.compute(name).arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values.names)

    def __repr__(self) -> str:
        rows, columns = self.shape
        size = self._values.grid.cell_metres[0]
        head = f"<cfgeo.Surface{' (lazy)' * self.lazy}: {rows:,} x {columns:,} cells of {size:.6g} m, {self.crs.name}"
        metadata = self._values.metadata
        when = f"{self._values.steps:,} times, {metadata['times']}" if self._values.timeline else metadata.get("time")
        return "\n ".join(filter(None, [head, when, ", ".join(self._values.names), metadata.get("note")])) + ">"

    def at(self, time: Any) -> Surface:
        """The map of one of the `times`; or, for a list or a slice of them, a shorter series. A lazy one stays lazy.

        Returns:
            A new `Surface`.

        Raises:
            InputError: If the surface is a single map, or a time is not among its own.
        """
        return surface_of(self._values.at(time))

    def compute(self, layers: Layers = None, *, client: Any = None) -> Surface:
        """A surface that holds these layers (by default, all) in memory. `client` is as in `to_geotiff`.

        Returns:
            A new `Surface` that is not lazy.

        Raises:
            InputError: If a layer is unknown, the layers would not fit in memory, or `client` is not an open client.
        """
        return surface_of(self._values.compute(layers, client))

    def to_geotiff(self, path: PathLike, layers: Layers = None, *, client: Any = None) -> Path:
        """Write a cloud-optimised GeoTIFF with a named float32 band per layer, and beside it a `.qml` for QGIS.

        A lazy surface is streamed by tile. Older files are replaced together, once the new ones are complete. A CRS
        that a GeoTIFF cannot hold goes into an `.aux.xml` file beside it, with a warning. A series has a band for each
        time of the first layer, then of the next. They are named as in `rate 2020-01`, and tagged `layer` and `time`.

        Args:
            path: A name that ends in `.tif`.
            layers: A name or a list of names; by default, all.
            client: For a lazy surface, the `distributed.Client` to compute on. By default that is the open one, if
                any; False keeps the work in this process. The file is always written by this process.

        Returns:
            The path of the GeoTIFF.

        Raises:
            InputError: If a layer is unknown, the path cannot be used or is read-only, the CRS cannot be kept, or
                `client` is not an open client.
            CfgeoError: If writing fails. Any older file is unchanged.
        """
        return grid_exports.to_geotiff(self._values, path, layers, client)

    def to_gpkg(self, path: PathLike, layers: Layers = None, *, layer: str = "cells") -> Path:
        """Write the cells as styled polygons in the GeoPackage layer `layer`, with the coefficient and scale tables.

        Other layers and styles of an existing GeoPackage are kept. A series has a row for each cell and time, and
        QGIS's temporal controller plays it by the columns `frame_start` and `frame_end`.

        Returns:
            The path of the file.

        Raises:
            InputError: If a layer is unknown, the path or the name `layer` cannot be used, the file is read-only or
                open in another program, the CRS cannot be kept, or there are too many cells for polygons.
            CfgeoError: If writing fails. Any older file is unchanged.
        """
        return grid_exports.to_gpkg(self._values, path, layers, layer)

    def export(self, folder: PathLike, layers: Layers = None, *, client: Any = None) -> Path:
        """Write a styled GeoTIFF per layer, `cells.gpkg`, and `project.qgs`, a QGIS project that opens them all.

        The folder is made if need be and can be moved afterwards. Files of the same names are replaced all together or
        not at all. Other layers of an earlier export stay, and a warning names them.
        `layers` and `client` are as in `to_geotiff`. The project of a series plays in QGIS's temporal controller, with
        one colour scale for all the times of a layer.

        Returns:
            The path of the project.

        Raises:
            InputError: If a layer is unknown, the folder or one of its files cannot be written to, the CRS cannot be
                kept, or `client` is not an open client.
            CfgeoError: If writing fails. The folder is unchanged.
        """
        return grid_exports.to_folder(self._values, folder, layers, client)

    def to_geodataframe(self, layers: Layers = None) -> GeoDataFrame:
        """A polygon per cell that has a value, row by row from the north-west, with a column per layer.

        A series gives the cells of each time in turn, with the time in a column of the fit's own name.

        Returns:
            A GeoDataFrame in the CRS of the grid.

        Raises:
            InputError: If a layer is unknown, or more than five million cells have a value.
        """
        return grid_exports.to_geodataframe(self._values, layers)

    def to_xarray(self, layers: Layers = None) -> xarray.Dataset:
        """A dataset with a variable per layer on `y` and `x`, whose CRS and transform rioxarray understands.

        It is backed by Dask if the surface is lazy. A chunk computes all of `layers` at once, so name only those
        that you need. A series has the dimension `time` too, and writes to CF NetCDF: periods become their starts, and
        dates with a zone become UTC.

        Returns:
            An `xarray.Dataset` on the centres of the cells, with `metadata` as its attributes.

        Raises:
            InputError: If a layer is unknown.
            CfgeoError: If xarray is not installed, or Dask for a lazy surface.
        """
        return grid_exports.to_xarray(self._values, layers)

    def plot(
        self,
        layers: Layers = None,
        *,
        time: Any = None,
        ax: Any = None,
        credible: bool = False,
        cmap: Any = None,
        vmin: float | None = None,
        vmax: float | None = None,
        sites: Any = None,
        outline: Any = None,
        basemap: Any = None,
    ) -> Any:
        """Draw layers as maps, side by side: by default the risk, its uncertainty and the scale components.

        The keywords are those of `cfgeo.plot.maps`. For `credible`, the surface must hold the SDs. A series
        gives small multiples: a map for each time, on one colour scale.

        Returns:
            The Axes if `layers` is one name that gives one map, and otherwise the Figure.

        Raises:
            InputError: If a layer is unknown, `ax` does not hold one Axes for each layer, or a keyword is invalid.
        """
        from cfgeo._plot.mapping import Colouring, Overlays
        from cfgeo._plot.multiples import any_maps

        colouring = Colouring(cmap, vmin, vmax)
        overlays = Overlays(sites, outline, basemap)
        return any_maps(
            self._values, layers, time=time, ax=ax, credible=credible, colouring=colouring, overlays=overlays
        )

    def explore(
        self,
        layers: Layers = None,
        *,
        tiles: Any = "OpenStreetMap",
        cmap: Any = None,
        vmin: float | None = None,
        vmax: float | None = None,
    ) -> Any:
        """An interactive `folium.Map` with switchable layers. It needs the `explore` extra.

        `tiles` is the base map, as in `folium.Map`; None for none. The others are as in `cfgeo.plot.maps`. Of a
        series, the switch has each time of the main layer, or of `layers`.

        Returns:
            A `folium.Map`, which a notebook shows and whose `save` writes an HTML file.

        Raises:
            InputError: If a layer is unknown, a series has over 60 maps, or the grid lies at a pole, beyond a web map.
            CfgeoError: If folium is not installed.
        """
        from cfgeo._plot.web import Colouring, explore

        return explore(self._values, layers, tiles=tiles, colouring=Colouring(cmap, vmin, vmax))


def surface_of(values: GridValues) -> Surface:
    """A surface around values that need no checking, and may be lazy."""
    surface = Surface.__new__(Surface)
    surface._values = values
    return surface


def values_of(surface: Surface) -> GridValues:
    """The plain data behind a surface, for `Model` and the front ends."""
    return surface._values
