"""Write a grid's layers as one styled GeoTIFF, or as a folder with a QGIS project. Old files go only at the end."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from cfgeo._geo.cells import CellTable
from cfgeo._geo.grid import Grid, Tile
from cfgeo._io.atomic import PathLike, atomic_write, destination
from cfgeo._io.write import geotiff, gpkg, qml
from cfgeo._io.write.qgis_project import ProjectLayer, project_file
from cfgeo._io.write.styles import Style, main_layer
from cfgeo._progress import bar
from cfgeo.errors import InputError, warn

CELLS = "cells"
MAX_EXPORTED_CELLS = 1_000_000  # more polygons are slow to write and to draw, and the GeoTIFFs hold the same values

_GPKG = "cells.gpkg"
_PROJECT = "project.qgs"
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
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"The name of a GeoTIFF must end in .tif or .tiff, and {path.name!r} does not.")
    with atomic_write(path.with_suffix(".qml")) as style, atomic_write(path) as raster:
        styles = geotiff.stage({raster: names}, grid, tiles, metadata)
        _compress([raster], threads, progress)
        shown = main_layer(names)
        style.write_text(qml.style_file(qml.raster_renderer(styles[shown], names.index(shown) + 1)), "utf-8")
    geotiff.remove_stale_sidecars(path)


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
    folder = _made(folder)
    gpkg.check_target(folder / _GPKG, CELLS)
    stems = _file_stems(names)
    cells = CellTable(grid, names, MAX_EXPORTED_CELLS)
    with ExitStack() as stack:

        def new(file: str) -> Path:
            return stack.enter_context(atomic_write(folder / file))

        project = new(_PROJECT)
        rasters = {name: new(f"{stems[name]}.tif") for name in names}
        styles = geotiff.stage({path: [name] for name, path in rasters.items()}, grid, cells.watch(tiles), metadata)
        _compress(list(rasters.values()), threads, progress)
        for name, stem in stems.items():
            new(f"{stem}.qml").write_text(qml.style_file(qml.raster_renderer(styles[name])), "utf-8")
        layers = _raster_layers(stems, styles)
        features = None if cells.overflowed else gpkg.with_geometry(*cells.result(), grid.crs)
        if features is None:
            older = " Any that it has are from an earlier export." if (folder / _GPKG).exists() else ""
            warn(f"{_GPKG} gets no layer of cells, as there are over {MAX_EXPORTED_CELLS:,}. Use the GeoTIFFs.{older}")
        else:
            layers.append(ProjectLayer(CELLS, _GPKG, gpkg.renderers(features, styles)[main_layer(names)], CELLS))
        if features is not None or tables:
            gpkg.fill(new(_GPKG), destination(folder / _GPKG), CELLS, features, styles, tables, metadata)
        layers += [ProjectLayer(name, _GPKG, table=name) for name in tables]
        project.write_text(project_file(metadata.get("formula", "cfgeo"), layers, grid), "utf-8")
    for stem in stems.values():
        geotiff.remove_stale_sidecars(folder / f"{stem}.tif")
    return folder / _PROJECT


def _compress(paths: Sequence[Path], threads: int, progress: bool | None) -> None:
    with bar(len(paths), "Compressing", progress) as advance:
        for path in paths:
            geotiff.compress(path, threads, advance)


def _made(folder: PathLike) -> Path:
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path}: {error.strerror}. Choose another name.") from None
    return path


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
