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
from cfgeo._io.write.frames import Frames
from cfgeo._io.write.qgis_project import Project
from cfgeo._predict import cluster
from cfgeo._predict.framing import frames_of
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.layer_names import Layers, choose_layers
from cfgeo._predict.netcdf_time import time_coordinate
from cfgeo.errors import InputError, either

MAX_POLYGONS = 5_000_000  # a polygon takes some hundreds of bytes, so more would take several GB


def to_geotiff(values: GridValues, path: PathLike, layers: Layers, client: Any) -> Path:
    from cfgeo._io.write.export import write_geotiff

    names = choose_layers(layers, values.names)
    with closing(values.stream(names, client)) as stream:
        threads = values.threads or available()
        write_geotiff(path, values.grid, names, stream, values.metadata, threads, values.progress, _frames(values))
    return expanded(path)


def to_gpkg(values: GridValues, path: PathLike, layers: Layers, layer: str) -> Path:
    from cfgeo._io.write.export import cell_features

    gpkg.check_target(path, layer)
    names = choose_layers(layers, values.names)
    tables = gpkg.table_names(layer, "cells", values.tables)
    features = cell_features(_cells(values, names), values.grid, _frames(values))
    gpkg.write_gpkg(path, layer, features, names, tables, values.metadata)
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
        return write_grid(
            folder,
            values.grid,
            names,
            stream,
            values.tables,
            values.metadata,
            threads,
            values.progress,
            _frames(values),
        )


def to_geodataframe(values: GridValues, layers: Layers) -> GeoDataFrame:
    table = _cells(values, choose_layers(layers, values.names))
    columns, boxes = table.result()
    if (timeline := values.timeline) is not None:
        columns = {gpkg.free_name(timeline.axis.column, columns): timeline.values[table.steps]} | columns
    return gpkg.with_geometry(columns, boxes, values.grid.crs)


def _frames(values: GridValues) -> Frames | None:
    """A surface of the user's own may call any layer by any name, so only a model's are known to last."""
    is_ours = "cfgeo_version" in values.metadata
    return None if values.timeline is None else frames_of(values.timeline, values.names if is_ours else ())


def _cells(values: GridValues, names: list[str]) -> CellTable:
    table = CellTable(values.grid, names, MAX_POLYGONS)
    with closing(values.stream(names, None)) as stream:
        if any(table.overflowed for _ in table.watch(stream)):
            cure = either("Use to_geotiff() instead.", "Give --out a .tif file or a folder instead.")
            raise InputError(f"Over {MAX_POLYGONS:,} cells are too many for polygons. " + cure)
    return table


def to_xarray(values: GridValues, layers: Layers) -> Any:
    """The CRS and the transform are stored by the CF conventions, as rioxarray reads them."""
    xr = cluster.optional("xarray")
    names = choose_layers(layers, values.names)
    grid = values.grid
    arrays: Any = [values.arrays.get(name) for name in names]
    if values.job is not None:
        arrays = cluster.lazy_array(values.job, names)[:, 0 if values.timeline is None else slice(None)]
    axes = {attributes.get("axis"): attributes for attributes in grid.crs.cs_to_cf()}
    reference = grid.crs.to_cf() | {"GeoTransform": " ".join(repr(float(v)) for v in grid.transform.to_gdal())}
    x, y = grid.axes(grid.whole)
    coordinates: dict[str, Any] = {
        "y": ("y", y, axes.get("Y")),
        "x": ("x", x, axes.get("X")),
        "spatial_ref": ((), 0, reference),
    }
    dimensions = ["y", "x"]
    if values.timeline is not None:
        dimensions.insert(0, "time")
        coordinates["time"] = time_coordinate(values.timeline)
    encoding = {"grid_mapping": "spatial_ref", "_FillValue": np.nan}
    variables = {name: xr.Variable(dimensions, arrays[k], None, dict(encoding)) for k, name in enumerate(names)}
    return xr.Dataset(
        variables,
        coordinates,
        {"Conventions": "CF-1.8"} | values.metadata if values.timeline else dict(values.metadata),
    )
