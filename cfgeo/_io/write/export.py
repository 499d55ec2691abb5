"""Write a grid as one styled GeoTIFF, or any results as a folder with a QGIS project. Old files go only at the end."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._geo.cells import CellTable
from cfgeo._geo.grid import Grid, Tile
from cfgeo._io.atomic import PathLike, all_or_nothing, destination, expanded
from cfgeo._io.write import gpkg, leftovers, qml
from cfgeo._io.write.animation import animated
from cfgeo._io.write.frames import END, START, Frames, feature_range
from cfgeo._io.write.qgis_project import PROJECT, TABLES, Project, ProjectLayer, captioned, project_file, table_layers
from cfgeo._io.write.rasters import write_rasters
from cfgeo._io.write.styles import Style
from cfgeo.errors import InputError, warn

CELLS = "cells"
MAX_EXPORTED_CELLS = 1_000_000  # more polygons are slow to write and to draw, and the GeoTIFFs hold the same values
GPKG = "cells.gpkg"

_OUR_TABLES = (
    CELLS,
    "coefficients",
    "scales",
    "variances",
)  # any other layer of the GeoPackage was put there by its owner
_NOT_IN_FILE_NAMES = re.compile(r'[\x00-\x1f<>:"/\\|?*]|^\.|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$))', re.IGNORECASE)
_MAX_STEM = 60  # characters; at four bytes each, a name stays within the usual 255 bytes


def write_geotiff(
    path: PathLike,
    grid: Grid,
    names: Sequence[str],
    tiles: Iterable[Tile],
    metadata: Mapping[str, str],
    threads: int,
    progress: bool | None,
    frames: Frames | None = None,
) -> None:
    """One file with a band per layer and frame, and beside it a `.qml` that shows the main one."""
    path = expanded(path)
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"The name of a GeoTIFF must end in .tif or .tiff, and {path.name!r} does not.")
    with all_or_nothing() as batch:
        write_rasters(batch, {path: names}, grid, tiles, metadata, threads, progress, frames.labels if frames else ())


def write_grid(
    folder: Path,
    grid: Grid,
    names: Sequence[str],
    tiles: Iterable[Tile],
    tables: Mapping[str, pd.DataFrame],
    metadata: Mapping[str, str],
    threads: int,
    progress: bool | None,
    frames: Frames | None = None,
) -> tuple[Project, list[str]]:
    """Write a GeoTIFF per layer, and the cells. Returns their project, and what is left of an earlier export."""
    times = frames.labels if frames else ()
    stems = _file_stems(names)
    cells = CellTable(grid, names, MAX_EXPORTED_CELLS)
    with all_or_nothing() as batch:
        gpkg.check_target(folder / GPKG, CELLS)
        rasters = {folder / f"{stem}.tif": [name] for name, stem in stems.items()}
        styles = write_rasters(batch, rasters, grid, cells.watch(tiles), metadata, threads, progress, times)
        layers = captioned(_raster_layers(stems, styles, grid), styles, metadata)
        features = None if cells.overflowed else cell_features(cells, grid, frames)
        main = layers[0]
        if frames is not None:
            layers = animated(layers, styles, frames)
        if features is None:
            warn(f"{GPKG} gets no layer of cells, as there are over {MAX_EXPORTED_CELLS:,}. Use the GeoTIFFs.")
        else:
            renderer = gpkg.renderers(features, styles)[main.name]
            as_polygons = replace(main, title=f"{main.title}: cells as polygons", renderer=renderer, groups=(TABLES,))
            as_polygons = replace(as_polygons, file=GPKG, table=CELLS, temporal=feature_range(features, metadata))
            layers.append(replace(as_polygons, visible=False, constant=None))
        old = leftovers.old_rasters(folder, rasters)
        if features is not None or tables:
            package = batch.new(folder / GPKG)
            gpkg.fill(package, destination(folder / GPKG), CELLS, features, styles, tables, metadata)
            old += _old_tables(package, [*tables] if features is None else [CELLS, *tables])
        elif (folder / GPKG).exists():
            old.append(GPKG)
    layers += table_layers(GPKG, tables)
    return Project(metadata.get("formula", "cfgeo"), layers, grid.crs, grid.bounds, frames), old


def cell_features(cells: CellTable, grid: Grid, frames: Frames | None) -> GeoDataFrame:
    """A row for each cell and frame, as a GeoPackage holds them."""
    values, boxes = cells.result()
    if frames is None:
        return gpkg.with_geometry(values, boxes, grid.crs)
    steps = cells.steps
    times = {gpkg.free_name(frames.column, [*values, START, END]): frames.values[steps]}
    return gpkg.with_geometry(times | values | frames.limits(steps), boxes, grid.crs)


def write_features(
    path: Path,
    layer: str,
    features: GeoDataFrame,
    styled: Sequence[str],
    tables: Mapping[str, pd.DataFrame],
    metadata: Mapping[str, str],
) -> list[ProjectLayer]:
    """Write a styled GeoPackage. Returns a layer of a project for each of the `styled` columns."""
    styles = gpkg.write_gpkg(path, layer, features, styled, tables, metadata)
    layers = [
        ProjectLayer(name, name, path.name, layer, renderer, features.crs, temporal=feature_range(features, metadata))
        for name, renderer in gpkg.renderers(features, styles).items()
    ]
    return captioned(layers, styles, metadata)


def write_folder(folder: PathLike, write: Callable[[Path], tuple[Project, list[str]]]) -> Path:
    """Have `write` fill a folder, and add its project: all files or none. Returns the project's path."""
    with all_or_nothing() as batch:
        folder = batch.folder(folder)
        file = batch.new(folder / PROJECT)
        project, old = write(folder)
        file.write_text(project_file(project), "utf-8")
    leftovers.warn_of(folder, old)
    return folder / PROJECT


def folder_files(folder: Path, names: Sequence[str]) -> list[Path]:
    """What the export of a grid writes for these layers, apart from any sidecars."""
    rasters = [f"{stem}.{ending}" for stem in _file_stems(names).values() for ending in ("tif", "qml")]
    return [folder / name for name in (*rasters, GPKG, PROJECT)]


def _old_tables(package: Path, written: Sequence[str]) -> list[str]:
    present = gpkg.layer_names(package)
    return [f"the layer {name} of {GPKG}" for name in _OUR_TABLES if name in present and name not in written]


def _file_stems(names: Sequence[str]) -> dict[str, str]:
    """Names that every file system takes and tells apart."""
    stems: dict[str, str] = {}
    for name in names:
        stems[name] = gpkg.free_name(_NOT_IN_FILE_NAMES.sub("_", name)[:_MAX_STEM], stems.values())
    return stems


def _raster_layers(stems: Mapping[str, str], styles: Mapping[str, Style], grid: Grid) -> list[ProjectLayer]:
    return [
        ProjectLayer(name, name, f"{stem}.tif", None, qml.raster_renderer(styles[name]), grid.crs)
        for name, stem in stems.items()
    ]
