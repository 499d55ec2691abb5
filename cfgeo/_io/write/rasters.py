"""GeoTIFFs with all that lies beside them: a style, the CRS where it needs a sidecar, and nothing out of date."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from cfgeo._geo.grid import Grid, Tile
from cfgeo._io.atomic import Batch
from cfgeo._io.write import geotiff, geotiff_crs, qml
from cfgeo._io.write.geotiff_crs import SIDECAR, Storage
from cfgeo._io.write.plain_paths import plain_path, suits_rasterio
from cfgeo._io.write.styles import Style, main_layer
from cfgeo._progress import bar
from cfgeo.errors import option, warn

_DERIVED = (".ovr", ".msk")  # GDAL and QGIS would go on using the overviews and the mask of the old file


def write_rasters(
    batch: Batch,
    files: Mapping[Path, Sequence[str]],
    grid: Grid,
    tiles: Iterable[Tile],
    metadata: Mapping[str, str],
    threads: int,
    progress: bool | None,
    times: Sequence[str] = (),
) -> dict[str, Style]:
    """Add to `batch` a GeoTIFF of the named layers for each path, in one pass over the tiles. Returns their styles.

    Every path is claimed first, so that one which cannot be used is refused before the long work. With the labels
    of some `times`, each layer has a band for each, and a style file shows the last.
    """
    with ExitStack() as stack:
        new = {path: stack.enter_context(plain_path(batch.new(path), suits_rasterio)) for path in files}
        style_files = {path: batch.new(path.with_suffix(".qml")) for path in files}
        storage = geotiff_crs.choose_storage(grid, next(iter(new.values())).with_suffix(".trial"))
        for path in files:
            _replace_sidecars(batch, path, storage)
        styles = geotiff.stage(
            {new[path]: names for path, names in files.items()}, grid, tiles, metadata, storage, times
        )
        with bar(len(files), "Compressing", progress) as advance:
            for raster in new.values():
                geotiff.compress(raster, storage, threads, advance, by_band=bool(times))
                _check_crs(raster, grid, storage)
    for path, names in files.items():
        shown = main_layer(names)
        renderer = qml.raster_renderer(styles[shown], (names.index(shown) + 1) * (len(times) or 1))
        style_files[path].write_text(qml.style_file(renderer), "utf-8")
    if storage.sidecar is not None:
        warn(
            f"A GeoTIFF cannot hold the CRS {grid.crs.name!r}, so it is in a {SIDECAR} file beside each one, where "
            "GDAL and QGIS find it. Keep the two together, or make the grid in another CRS, with "
            + option("crs", flag="--grid-crs")
            + "."
        )
    return styles


def _replace_sidecars(batch: Batch, path: Path, storage: Storage) -> None:
    sidecar = Path(f"{path}{SIDECAR}")
    if storage.sidecar is not None:
        batch.new(sidecar).write_text(storage.sidecar, "utf-8")
    else:
        batch.remove(sidecar)  # it holds the old file's range, and perhaps its CRS
    for ending in _DERIVED:
        batch.remove(Path(f"{path}{ending}"))


def _check_crs(raster: Path, grid: Grid, storage: Storage) -> None:
    """The finished file is a copy of a copy, so the trial does not vouch for it."""
    Path(f"{raster}{SIDECAR}").unlink(missing_ok=True)
    if storage.sidecar is None and not geotiff_crs.holds_crs(raster, grid):
        raise geotiff_crs.refusal(grid)
