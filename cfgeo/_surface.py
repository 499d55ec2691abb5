"""Named layers on one north-up grid."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from affine import Affine
from geopandas import GeoDataFrame
from numpy.typing import ArrayLike
from pyproj import CRS

from cfgeo._geo.coordinates import Array
from cfgeo._io.atomic import PathLike
from cfgeo._predict import grid_exports
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.layer_names import Layers, NoSuchLayer
from cfgeo.errors import LONG_LIST, some

if TYPE_CHECKING:
    import xarray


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

    Raises:
        InputError: If the layers are not 2-D arrays of one shape with distinct names, the transform is not a north-up
            `Affine`, or the CRS is unknown. Indexing with an unknown name raises one that is also a `KeyError`.

    Examples:
        >>> import cfgeo
        >>> model = cfgeo.fit(cfgeo.datasets.load("city"), "cases ~ pop + com", family="poisson")
        >>> surface = model.predict_grid(500)
        >>> width = surface["pred_upper"] - surface["pred_lower"]
        >>> cfgeo.Surface({"width": width}, surface.transform, surface.crs).layers
        ['width']
    """

    def __init__(
        self, layers: Mapping[str, ArrayLike], transform: Affine, crs: Any, metadata: Mapping[str, str] | None = None
    ) -> None:
        self._values = GridValues.of_arrays(layers, transform, crs, metadata)

    @property
    def layers(self) -> list[str]:
        """The names of the layers."""
        return list(self._values.names)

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
        return (
            "\n ".join([head, ", ".join(self._values.names), *filter(None, [self._values.metadata.get("note")])]) + ">"
        )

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
        that a GeoTIFF cannot hold goes into an `.aux.xml` file beside it, with a warning.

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

        Other layers and styles of an existing GeoPackage are kept.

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
        `layers` and `client` are as in `to_geotiff`.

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

        Returns:
            A GeoDataFrame in the CRS of the grid.

        Raises:
            InputError: If a layer is unknown, or more than five million cells have a value.
        """
        return grid_exports.to_geodataframe(self._values, layers)

    def to_xarray(self, layers: Layers = None) -> xarray.Dataset:
        """A dataset with a variable per layer on `y` and `x`, whose CRS and transform rioxarray understands.

        It is backed by Dask if the surface is lazy. A chunk computes all of `layers` at once, so name only those
        that you need.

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

        The keywords are those of `cfgeo.plot.maps`. For `credible`, the surface must hold the SDs.

        Returns:
            The Axes if `layers` is one name, and otherwise the Figure.

        Raises:
            InputError: If a layer is unknown, `ax` does not hold one Axes for each layer, or a keyword is invalid.
        """
        from cfgeo._plot.mapping import Colouring, Overlays, maps

        colouring = Colouring(cmap, vmin, vmax)
        overlays = Overlays(sites, outline, basemap)
        return maps(self._values, layers, ax=ax, credible=credible, colouring=colouring, overlays=overlays)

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

        `tiles` is the base map, as in `folium.Map`; None for none. The others are as in `cfgeo.plot.maps`.

        Returns:
            A `folium.Map`, which a notebook shows and whose `save` writes an HTML file.

        Raises:
            InputError: If a layer is unknown, or the grid lies at a pole, beyond a web map.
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
