"""The groups of options that several commands share, and what they turn into."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cfgeo.errors import InputError, some

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from cfgeo._model import Model
    from cfgeo._surface import Surface

_READING = {
    "layer": ("NAME", "the layer, if the file has several"),
    "sheet": ("NAME", "the sheet of a workbook"),
    "crs": ("CRS", "the CRS that the coordinates are in, such as EPSG:27700"),
    "x": ("COLUMN", "the column of eastings or longitudes"),
    "y": ("COLUMN", "the column of northings or latitudes"),
    "wkt": ("COLUMN", "a column of WKT geometry"),
    "encoding": ("NAME", "the text encoding, such as cp932"),
    "decimal": ("MARK", "the decimal mark, . or ,"),
}
_VECTOR_FILE = re.compile(r"(?i)(.+\.(?:gpkg|shp|zip|(?:geo)?json|fgb|gdb|parquet|csv|xlsx))(?::(.+))?")


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading INPUT (needed only where the file does not settle it)")
    for name, (metavar, text) in _READING.items():
        group.add_argument(f"--{name}", metavar=metavar, help=text)


def add_prediction(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("predictions").add_argument
    add("--level", type=float, default=0.95, metavar="P", help="the probability of each interval (default: 0.95)")
    add("--breaks", type=float, nargs="+", metavar="METRES", help="one or two bandwidths that split the field")
    add("--exceed", type=float, metavar="VALUE", help="add p_exceed, the probability of a mean or rate above VALUE")
    add(
        "--covariates",
        action="append",
        default=[],
        metavar="[NAME=]SOURCE",
        help="a raster or vector file (FILE#BAND picks a band or column), or NAME=CONSTANT; may be repeated",
    )
    add = parser.add_argument_group("grid (made if --cell-size or --like is given)").add_argument
    add("--cell-size", type=float, metavar="METRES", help="the side of a cell")
    add("--like", metavar="RASTER", help="copy this raster's grid")
    add("--mask", help="polygons (FILE or FILE:LAYER), metres from the data, or none (default: where the data are)")
    add("--grid-crs", metavar="CRS", help="the CRS of the grid (default: the model's)")
    add("--layers", nargs="+", metavar="LAYER", help="the layers to write, such as pred pred_cv (default: all)")


def add_running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace output files that exist")
    parser.add_argument("--threads", type=int, metavar="N", help="the number of threads (default: one per core)")
    parser.add_argument("--quiet", dest="progress", action="store_false", default=None, help="show no progress")


def read_input(options: argparse.Namespace, wanted: Iterable[str]) -> GeoDataFrame:
    from cfgeo._io.read.files import match_columns, read

    return match_columns(read(options.input, **{name: getattr(options, name) for name in _READING}), wanted)


def refuse_reading_options(options: argparse.Namespace) -> None:
    if given := [f"--{name}" for name in _READING if getattr(options, name) is not None]:
        raise InputError(f"There is no INPUT for {some(given)} to describe. A grid takes --grid-crs and --layers.")


def prediction_keywords(options: argparse.Namespace) -> dict[str, Any]:
    """Checked now, so that a slip does not show only after a long fit."""
    from cfgeo._core.predict import check_breaks, check_exceed, check_level

    breaks = check_breaks(options.breaks) or None
    return {"level": check_level(options.level), "breaks": breaks, "exceed": check_exceed(options.exceed)}


def wants_grid(options: argparse.Namespace) -> bool:
    if options.cell_size is not None or options.like is not None:
        return True
    if options.mask or options.grid_crs or options.layers:
        raise InputError("--mask, --grid-crs and --layers describe a grid. Add --cell-size or --like.")
    return False


def lazy_surface(model: Model, options: argparse.Namespace) -> Surface:
    """Lazy, so that a grid of any size is streamed to disk."""
    mask = None if options.mask == "none" else _source(options.mask or "data")
    return model.predict_grid(
        options.cell_size,
        covariates=covariate_sources(options.covariates),
        mask=mask,
        like=options.like,
        crs=options.grid_crs,
        layers=options.layers,
        lazy=True,
        threads=options.threads,
        progress=options.progress,
        **prediction_keywords(options),
    )


def covariate_sources(entries: Sequence[str], without: Iterable[str] = ()) -> list[Any] | None:
    """`--covariates` as Python's `covariates=`, leaving out the entries that name one of `without`."""
    sources: list[Any] = []
    for entry in entries:
        name, equals, text = entry.partition("=")
        if not equals or os.path.exists(entry):
            sources.append(_source(entry))
        elif name not in without:
            file, _, part = text.rpartition("#")
            chosen = (os.path.exists(file) or _VECTOR_FILE.fullmatch(file)) and not os.path.exists(text)
            sources.append(
                {name: (_source(file), int(part) if part.isdecimal() else part) if chosen else _source(text)}
            )
    return sources or None


def output_path(text: str) -> Path:
    """The shell leaves the `~` of `--out=~/maps` alone, and the writers would not."""
    return Path(os.path.expanduser(text))


def refuse_to_replace(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse files that exist, unless told to replace them; and then still those that are read-only."""
    from cfgeo._io.atomic import destination

    existing = [path for path in paths if os.path.exists(path)]
    if existing and not overwrite:
        raise InputError(f"This would replace {some(existing, limit=3)}. Add --overwrite, or choose another --out.")
    for path in existing:
        destination(path)


def _source(text: str) -> Any:
    """The features of `FILE` or `FILE:LAYER`, a number, or else the text: a raster's path or a category."""
    from cfgeo._io.read.files import read

    if vector := _VECTOR_FILE.fullmatch(text):
        try:
            return read(vector[1], layer=vector[2])
        except InputError as error:  # --layer and the other reading options describe INPUT alone
            message = str(error).replace("cfgeo.read(..., layer=NAME)", f"{vector[1]}:LAYER")
            raise InputError(re.sub(r"[^.]*cfgeo\.read.*", " Convert it to a GeoPackage first.", message)) from error
    try:
        return float(text)
    except ValueError:
        return text
