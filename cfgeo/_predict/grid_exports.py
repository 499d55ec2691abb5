"""A grid's values in other forms: GeoTIFF, GeoPackage, a QGIS folder, a GeoDataFrame and an xarray Dataset."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from geopandas import GeoDataFrame

from cfgeo._core.threads import available
from cfgeo._geo.cells import CellTable
from cfgeo._io.atomic import PathLike, expanded
from cfgeo._io.write import gpkg
from cfgeo._io.write.qgis_project import Project
from cfgeo._predict import cluster
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.layer_names import Layers, choose_layers
from cfgeo.errors import InputError, either

MAX_POLYGONS = 5_000_000  # a polygon takes some hundreds of bytes, so more would take several GB


def to_geotiff(values: GridValues, path: PathLike, layers: Layers, client: Any) -> Path:
    from cfgeo._io.write.export import write_geotiff

    names = choose_layers(layers, values.names)
    with closing(values.stream(names, client)) as stream:
        threads = values.threads or available()
        write_geotiff(path, values.grid, names, stream, values.metadata, threads, values.progress)
    return expanded(path)


def to_gpkg(values: GridValues, path: PathLike, layers: Layers, layer: str) -> Path:
    gpkg.check_target(path, layer)
    names = choose_layers(layers, values.names)
    tables = gpkg.table_names(layer, "cells", values.tables)
    gpkg.write_gpkg(path, layer, to_geodataframe(values, names), names, tables, values.metadata)
    return expanded(path)


def to_folder(values: GridValues, folder: PathLike, layers: Layers, client: Any) -> Path:
    from cfgeo._io.write.export import write_folder

    names = choose_layers(layers, values.names)
    return write_folder(folder, lambda made: into_folder(values, made, names, client))


def into_folder(values: GridValues, folder: Path, names: list[str], client: Any) -> tuple[Project, list[str]]:
    """All of an export but its project, which is returned with what is left of an earlier export."""
    from cfgeo._io.write.export import write_grid

    with closing(values.stream(names, client)) as stream:
        threads = values.threads or available()
        return write_grid(folder, values.grid, names, stream, values.tables, values.metadata, threads, values.progress)


def to_geodataframe(values: GridValues, layers: Layers) -> GeoDataFrame:
    names = choose_layers(layers, values.names)
    table = CellTable(values.grid, names, MAX_POLYGONS)
    with closing(values.stream(names, None)) as stream:
        if any(table.overflowed for _ in table.watch(stream)):
            cure = either("Use to_geotiff() instead.", "Give --out a .tif file or a folder instead.")
            raise InputError(f"Over {MAX_POLYGONS:,} cells are too many for polygons. " + cure)
    return gpkg.with_geometry(*table.result(), values.grid.crs)


def to_xarray(values: GridValues, layers: Layers) -> Any:
    """The CRS and the transform are stored by the CF conventions, as rioxarray reads them."""
    xr = cluster.optional("xarray")
    names = choose_layers(layers, values.names)
    grid = values.grid
    arrays = [values.arrays[name] for name in names] if values.job is None else cluster.lazy_array(values.job, names)
    axes = {attributes.get("axis"): attributes for attributes in grid.crs.cs_to_cf()}
    reference = grid.crs.to_cf() | {"GeoTransform": " ".join(repr(float(v)) for v in grid.transform.to_gdal())}
    x, y = grid.axes(grid.whole)
    coordinates = {"y": ("y", y, axes.get("Y")), "x": ("x", x, axes.get("X")), "spatial_ref": ((), 0, reference)}
    encoding = {"grid_mapping": "spatial_ref", "_FillValue": np.nan}
    variables = {name: xr.Variable(("y", "x"), arrays[k], None, dict(encoding)) for k, name in enumerate(names)}
    return xr.Dataset(variables, coordinates, dict(values.metadata))
