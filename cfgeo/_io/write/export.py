"""Write a grid's layers as one styled GeoTIFF, or as a folder with a QGIS project. Old files go only at the end."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from cfgeo._geo.cells import CellTable
from cfgeo._geo.grid import Grid, Tile
from cfgeo._io.atomic import PathLike, all_or_nothing, destination, expanded
from cfgeo._io.write import gpkg, leftovers, qml
from cfgeo._io.write.qgis_project import ProjectLayer, project_file
from cfgeo._io.write.rasters import write_rasters
from cfgeo._io.write.styles import Style, main_layer
from cfgeo.errors import InputError, warn

CELLS = "cells"
MAX_EXPORTED_CELLS = 1_000_000  # more polygons are slow to write and to draw, and the GeoTIFFs hold the same values
GPKG = "cells.gpkg"
PROJECT = "project.qgs"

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
) -> None:
    """One file with a band per layer, and beside it a `.qml` that shows the main one."""
    path = expanded(path)
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"The name of a GeoTIFF must end in .tif or .tiff, and {path.name!r} does not.")
    with all_or_nothing() as batch:
        write_rasters(batch, {path: names}, grid, tiles, metadata, threads, progress)


def write_folder(
    folder: PathLike,
    grid: Grid,
    names: Sequence[str],
    tiles: Iterable[Tile],
    tables: Mapping[str, pd.DataFrame],
    metadata: Mapping[str, str],
    threads: int,
    progress: bool | None,
) -> Path:
    """Returns the project's path."""
    stems = _file_stems(names)
    cells = CellTable(grid, names, MAX_EXPORTED_CELLS)
    with all_or_nothing() as batch:
        folder = batch.folder(folder)
        gpkg.check_target(folder / GPKG, CELLS)
        project = batch.new(folder / PROJECT)
        rasters = {folder / f"{stem}.tif": [name] for name, stem in stems.items()}
        styles = write_rasters(batch, rasters, grid, cells.watch(tiles), metadata, threads, progress)
        layers = _raster_layers(stems, styles)
        features = None if cells.overflowed else gpkg.with_geometry(*cells.result(), grid.crs)
        if features is None:
            warn(f"{GPKG} gets no layer of cells, as there are over {MAX_EXPORTED_CELLS:,}. Use the GeoTIFFs.")
        else:
            layers.append(ProjectLayer(CELLS, GPKG, gpkg.renderers(features, styles)[main_layer(names)], CELLS))
        old = leftovers.old_rasters(folder, rasters)
        if features is not None or tables:
            package = batch.new(folder / GPKG)
            gpkg.fill(package, destination(folder / GPKG), CELLS, features, styles, tables, metadata)
            old += _old_tables(package, [*tables] if features is None else [CELLS, *tables])
        elif (folder / GPKG).exists():
            old.append(GPKG)
        layers += [ProjectLayer(name, GPKG, table=name) for name in tables]
        project.write_text(project_file(metadata.get("formula", "cfgeo"), layers, grid), "utf-8")
    leftovers.warn_of(folder, old)
    return folder / PROJECT


def folder_files(folder: Path, names: Sequence[str]) -> list[Path]:
    """What `write_folder` writes for these layers, apart from any sidecars."""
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


def _raster_layers(stems: Mapping[str, str], styles: Mapping[str, Style]) -> list[ProjectLayer]:
    """The main layer comes first and is the only one that is switched on."""
    shown = main_layer(list(stems))
    return [
        ProjectLayer(name, f"{stems[name]}.tif", qml.raster_renderer(styles[name]), visible=name == shown)
        for name in sorted(stems, key=lambda name: name != shown)
    ]
