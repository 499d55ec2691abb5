"""Stream tiles into cloud-optimised GeoTIFFs.

GDAL can only make a COG as a copy, so tiles first go to an uncompressed scratch file beside the target.
"""

import json
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from cfgeo._geo.grid import TILE, Grid, Tile
from cfgeo._io.write import cog, geotiff_crs
from cfgeo._io.write.geotiff_crs import Storage
from cfgeo._io.write.styles import Style, choose_style, sample_step, thin
from cfgeo.errors import CfgeoError, InputError, option

MAX_BANDS = 65_535  # TIFF counts them in 16 bits

_QUICK_COPY = 16_000_000  # values; a smaller copy ends before anyone would interrupt it

# GDAL's copy cannot be interrupted, so a long one runs in a process that can be ended.
_COPY = (
    "import json, sys; sys.path[:], task = json.load(sys.stdin); from cfgeo._io.write import cog; cog.convert(*task)"
)
_POLL = 0.25  # seconds between updates of the progress bar
_NEARLY_DONE = 0.99  # the bar waits here until the copy has ended
_VALUE_BYTES = 4  # float32
_BLOCK_UNIT = 16  # the side of a TIFF block is a multiple of this


def stage(
    files: Mapping[Path, Sequence[str]],
    grid: Grid,
    tiles: Iterable[Tile],
    metadata: Mapping[str, str],
    storage: Storage,
    times: Sequence[str] = (),
) -> dict[str, Style]:
    """Write the named layers to each file's scratch copy in one pass, and choose their styles on the way.

    With the labels of some `times`, a layer has a band for each, and one style for them all.
    """
    steps = len(times) or 1
    block = _block_size(grid, times)
    samples: dict[str, list[Any]] = {name: [np.empty(0)] for names in files.values() for name in names}
    blocks = dict.fromkeys(files, 0)
    with rasterio.Env(GDAL_CACHEMAX=cog.CACHE_BYTES), ExitStack() as stack:
        datasets = {
            path: stack.enter_context(_create(_scratch(path), grid, names, metadata, storage, times))
            for path, names in files.items()
        }
        for step, (window, values) in grid.by_step(tiles):
            for path, dataset in datasets.items() if values else ():
                with np.errstate(over="ignore"):
                    bands = np.stack([values[name] for name in files[path]], dtype=np.float32)
                bands[np.isinf(bands)] = np.nan  # the `link` of zero exposure, which would swamp every overview
                _write(
                    dataset,
                    bands,
                    list(range(step + 1, dataset.count + 1, steps)),
                    [(axis.start, axis.stop) for axis in window],
                )
                blocks[path] += int((~np.isnan(bands)).any(axis=(1, 2)).sum())
            for name, array in values.items():
                samples[name].append(thin(array, sample_step(grid.size * steps)))
    for path in files:  # GDAL does not report a block that it fails to flush on closing
        if _scratch(path).stat().st_size < blocks[path] * block**2 * _VALUE_BYTES:
            raise _failure("its scratch copy is incomplete")
    return {name: choose_style(name, np.concatenate(parts)) for name, parts in samples.items()}


def compress(
    path: Path, storage: Storage, threads: int, advance: Callable[[float], object], by_band: bool = False
) -> None:
    """Turn a file's scratch copy into the COG at `path`, with averaged overviews. `advance` is given 1 in all."""
    scratch = _scratch(path)
    with rasterio.open(scratch) as dataset:
        size = dataset.count * dataset.height * dataset.width
    task = (str(scratch), str(path), threads, storage.esri_text, by_band)
    if size > _QUICK_COPY and Path(sys.executable or "").name.lower().startswith("python"):  # not so inside QGIS
        _copy_apart(scratch, path, task, advance)
    else:
        try:
            cog.convert(*task)
        except Exception as error:  # rasterio lets GDAL's own, private, error classes through
            raise _failure(error) from error
        advance(1)
    _check_whole(path)
    scratch.unlink()


def _copy_apart(scratch: Path, path: Path, task: Sequence[object], advance: Callable[[float], object]) -> None:
    """Progress is judged from the size of the file, which ends up a little smaller than the scratch copy."""
    request: bytes | None = json.dumps([sys.path, task], default=str).encode()
    done = 0.0
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-P", "-c", _COPY], stdin=pipe, stderr=pipe) as process:
        try:
            while process.returncode is None:
                with suppress(subprocess.TimeoutExpired):
                    errors = process.communicate(request, timeout=_POLL)[1]
                written = path.stat().st_size if path.exists() else 0
                share = max(done, min(written / scratch.stat().st_size, _NEARLY_DONE))
                advance(share - done)
                request = None
                done = share
        finally:
            process.kill()
            process.wait()
    if process.returncode:
        raise _failure(errors.decode(errors="replace").strip().rpartition("\n")[2])
    advance(1 - done)


def _scratch(path: Path) -> Path:
    return path.with_suffix(".scratch")


def _block_size(grid: Grid, times: Sequence[str]) -> int:
    """Thousands of small maps would otherwise be mostly padding."""
    return min(TILE, -(-max(grid.shape) // _BLOCK_UNIT) * _BLOCK_UNIT) if times else TILE


def _create(
    path: Path, grid: Grid, names: Sequence[str], metadata: Mapping[str, str], storage: Storage, times: Sequence[str]
) -> Any:
    block = _block_size(grid, times)
    count = len(names) * (len(times) or 1)
    if count > MAX_BANDS:
        raise InputError(
            f"{len(names):,} layers at {len(times):,} times make {count:,} bands, and a GeoTIFF holds at most "
            f"{MAX_BANDS:,}. Choose fewer " + option("layers") + ", or write a folder."
        )
    place = {"width": grid.width, "height": grid.height, **geotiff_crs.placement(grid, storage)}
    layout = {"tiled": True, "blockxsize": block, "blockysize": block, "interleave": "band", "sparse_ok": True}
    dataset = rasterio.open(
        path, "w", "GTiff", count=count, dtype="float32", nodata=np.nan, bigtiff="YES", **place, **layout
    )
    dataset.descriptions = tuple(f"{name} {time}" for name, time in product(names, times)) or tuple(names)
    for band, (name, time) in enumerate(product(names, times), 1):
        dataset.update_tags(band, layer=name, time=time)
    dataset.update_tags(**metadata)
    return dataset


def _write(dataset: Any, bands: Any, numbers: list[int], window: list[tuple[int, int]]) -> None:
    try:
        dataset.write(bands, numbers, window=tuple(window))
    except rasterio.errors.RasterioError as error:
        raise _failure(error.__cause__ or error) from error


def _check_whole(path: Path) -> None:
    """The last block of a COG is the end of the file."""
    try:
        with rasterio.open(path) as dataset:
            dataset.read(window=((dataset.height - 1, dataset.height), (dataset.width - 1, dataset.width)))
            rows, columns = dataset.block_shapes[0]
            dataset.block_size(1, (dataset.height - 1) // rows, (dataset.width - 1) // columns)
    except rasterio.errors.RasterioError as error:
        raise _failure(error) from error


def _failure(cause: object) -> CfgeoError:
    return CfgeoError(f"Writing a GeoTIFF failed ({cause}). Is the disk full? Any older file is unchanged.")
