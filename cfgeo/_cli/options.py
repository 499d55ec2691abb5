"""The groups of options that several commands share, and what they turn into."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cfgeo.errors import InputError, some

if TYPE_CHECKING:
    from cfgeo._cli.sources import Sources
    from cfgeo._model import Model
    from cfgeo._surface import Surface

Add = Callable[..., object]  # the `add_argument` of a parser or of one of its groups


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file written by `cfgeo fit` or by Model.save")


def add_level(add: Add) -> None:
    add("--level", type=float, default=0.95, metavar="P", help="the probability of each interval (default: 0.95)")


def add_breaks(add: Add) -> None:
    add("--breaks", type=float, nargs="+", metavar="METRES", help="one or two bandwidths that split the field")


def add_rates(add: Add) -> None:
    add("--per", type=float, metavar="N", help="give rates per this much exposure or this many trials, such as 100000")
    add("--relative", action="store_true", help="add relative_risk, the rate over the overall rate")
    add(
        "--exceed",
        type=float,
        metavar="VALUE",
        help="add p_exceed, the probability that the relative risk, or else the rate, or else the mean is above VALUE",
    )


def add_prediction(parser: argparse.ArgumentParser, *time_flags: str) -> None:
    """`time_flags` are the names of the option that gives the times of a grid."""
    add = parser.add_argument_group("predictions").add_argument
    add_level(add)
    add_breaks(add)
    add_rates(add)
    add(
        "--covariates",
        action="append",
        default=[],
        metavar="[NAME=]SOURCE",
        help="a raster or vector file (FILE#PART picks a band, NetCDF variable or column), or NAME=CONSTANT; "
        "may be repeated",
    )
    add(
        "--summed",
        action="append",
        default=[],
        metavar="NAME[=SOURCE]",
        help="this covariate is a count, such as people per pixel: sum it by area, and do not average; may be repeated",
    )
    add = parser.add_argument_group("grid (made if --cell-size or --like is given)").add_argument
    add("--cell-size", type=float, metavar="METRES", help="the side of a cell")
    add(
        *time_flags,
        dest="at",
        nargs="+",
        metavar="TIME",
        help="for a model in time: the times to map, FIRST..LAST for the fitted ones between, last, or all (default)",
    )
    add("--like", metavar="RASTER", help="copy this raster's grid")
    add("--mask", help="polygons (FILE or FILE:LAYER), metres from the data, or none (default: where the data are)")
    add("--grid-crs", metavar="CRS", help="the CRS of the grid (default: the model's)")
    add("--layers", nargs="+", metavar="LAYER", help="the layers to write, such as pred pred_cv (default: all)")


def add_running(parser: argparse.ArgumentParser, threads: bool = True) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace output files that exist")
    if threads:
        parser.add_argument("--threads", type=int, metavar="N", help="the number of threads (default: one per core)")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--quiet", dest="progress", action="store_false", default=None, help="show no progress")
    add("--progress", action="store_true", default=None, help="show progress in a log too, as plain lines")


def prediction_keywords(options: argparse.Namespace) -> dict[str, Any]:
    """Checked now, so that a slip does not show only after a long fit."""
    from cfgeo._core.columns import check_breaks, check_exceed, check_level

    breaks = check_breaks(options.breaks) or None
    keywords = {"level": check_level(options.level), "breaks": breaks, "exceed": check_exceed(options.exceed)}
    return keywords | {"per": options.per, "relative": options.relative}


def wants_grid(options: argparse.Namespace) -> bool:
    if options.cell_size is not None or options.like is not None:
        return True
    if options.mask or options.grid_crs or options.layers:
        raise InputError("--mask, --grid-crs and --layers describe a grid. Add --cell-size or --like.")
    if options.at:
        raise InputError("The times to map describe a grid; rows have their own. Add --cell-size or --like.")
    return False


def lazy_surface(model: Model, options: argparse.Namespace, sources: Sources) -> Surface:
    """Lazy, so that a grid of any size is streamed to disk. Without a size, it is that of the model's fine units."""
    from cfgeo._model import fitted_of

    is_of_units = options.cell_size is None and options.like is None  # which have their covariates already
    return model.predict_grid(
        options.cell_size,
        time=times_of(options.at or ["all"]) if options.at or fitted_of(model).time else None,
        covariates=None if is_of_units else sources.for_prediction(model),
        mask=sources.mask(),
        like=options.like,
        crs=options.grid_crs,
        layers=options.layers,
        lazy=True,
        threads=options.threads,
        progress=options.progress,
        **prediction_keywords(options),
    )


def times_of(words: list[str]) -> Any:
    """As `time=` of `Model.predict_grid`."""
    if len(words) > 1:
        return words
    first, is_range, last = words[0].partition("..")
    return slice(first or None, last or None) if is_range else first


def refuse_to_replace(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse files that exist, unless told to replace them; and then still those that are read-only."""
    from cfgeo._io.atomic import destination

    existing = [path for path in paths if os.path.exists(path)]
    if existing and not overwrite:
        raise InputError(f"This would replace {some(existing, limit=3)}. Add --overwrite, or choose another --out.")
    for path in existing:
        destination(path)
