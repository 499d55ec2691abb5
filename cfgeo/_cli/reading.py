"""The options that say how to read INPUT and the other vector files, and the tables that they lead to."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from cfgeo._cli.wording import about_file
from cfgeo.errors import InputError, some

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from cfgeo._io.read.files import Numbered

_READING = {
    "layer": ("NAME", "the layer, if the file has several"),
    "sheet": ("NAME", "the sheet of a workbook"),
    "crs": ("CRS", "the CRS that the coordinates are in, such as EPSG:27700; it overrides the file's own"),
    "x": ("COLUMN", "the column of eastings or longitudes"),
    "y": ("COLUMN", "the column of northings or latitudes"),
    "wkt": ("COLUMN", "a column of WKT geometry"),
    "encoding": ("NAME", "the text encoding, such as cp932"),
    "decimal": ("MARK", "the decimal mark, . or ,"),
}
_OF_OTHERS = [name for name in _READING if name != "layer"]  # a layer follows the file's name, after a colon
_JOINING = ("boundaries", "on")
# Not .txt, which is as often an ASCII grid.
_VECTOR_FILE = re.compile(
    r"(?i)(.+\.(?:gpkg|shp|zip|km[lz]|(?:geo)?json|fgb|gdb|(?:geo)?parquet|[ct]sv|xls[xm])(?:\.gz)?)(?::(.+))?"
)


def add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading INPUT (needed only where the file does not settle it)").add_argument
    for name, (metavar, text) in _READING.items():
        add(f"--{name}", metavar=metavar, help=text)
    add = parser.add_argument_group("INPUT as a table of area codes").add_argument
    add("--boundaries", metavar="FILE", help="the areas' polygons (FILE or FILE:LAYER)")
    add(
        "--on",
        action="append",
        metavar="COLUMN[=COLUMN]",
        help="the column of codes, or INPUT's and the boundaries'; repeat it for a code in several columns",
    )
    add = parser.add_argument_group("reading a vector file of --boundaries, --covariates or --mask").add_argument
    for name in _OF_OTHERS:
        pair = ("FILE", _READING[name][0])
        add(f"--{name}-of", nargs=2, action="append", default=[], metavar=pair, help=f"as --{name}, for that file")


@contextmanager
def opened_input(options: argparse.Namespace, wanted: Sequence[str]) -> Iterator[GeoDataFrame]:
    """INPUT, with any boundaries. Messages in the block give its rows their numbers in the file."""
    from cfgeo._io.read.files import match_columns

    file = _read_input(options, wanted)
    with file.naming_rows():
        yield match_columns(file.table, wanted)


def numbered_input(options: argparse.Namespace, wanted: Sequence[str]) -> GeoDataFrame:
    """INPUT for work whose messages name the rows of another table too. Its row numbers stand in for a plain index."""
    from cfgeo._io.read.files import match_columns

    file = _read_input(options, wanted)
    table = match_columns(file.table, wanted)
    return table if any(table.index.names) else table.set_axis(file.numbers)


def _read_input(options: argparse.Namespace, wanted: Sequence[str]) -> Numbered:
    from cfgeo._io.read.files import read_numbered

    if any(getattr(options, name) is not None for name in _JOINING):
        return _joined(options)
    return read_numbered(options.input, keys=wanted, **{name: getattr(options, name) for name in _READING})


def refuse_input_options(options: argparse.Namespace) -> None:
    """For a command that was given no INPUT."""
    if given := _given(options, [*_READING, *_JOINING]):
        raise InputError(f"There is no INPUT for {some(given)} to describe. A grid takes --grid-crs and --layers.")


def refuse_unknown_files(options: argparse.Namespace, sources: Sequence[str]) -> None:
    """An option such as `--crs-of` must name a vector file among the `sources`, or it would be passed over."""
    files = [parts[0] for source in sources if (parts := vector_file(source))]
    for name in _OF_OTHERS:
        for file, _ in getattr(options, f"{name}_of"):
            if not any(_same_file(file, other) for other in files):
                raise InputError(
                    f"--{name}-of names {file}, which is no vector file of --boundaries, --covariates or --mask. "
                    f"For INPUT, use --{name}."
                )


def vector_file(text: str) -> tuple[str, str | None] | None:
    """The file and the layer in `FILE` or `FILE:LAYER`, if the name is that of a vector file or a table."""
    match = _VECTOR_FILE.fullmatch(text)
    return (match[1], match[2]) if match else None


def read_other(
    options: argparse.Namespace, file: str, layer: str | None, keys: Sequence[str] = (), crs: str | None = None
) -> GeoDataFrame:
    """A file other than INPUT, indexed by its row numbers.

    Its places are checked now, while it is known which file any advice is about.
    """
    from cfgeo._geo.crs import check_places
    from cfgeo._io.read.contradictions import warn_if_contradicted
    from cfgeo._io.read.files import read_numbered

    settings = {"layer": layer, "crs": crs}
    for name in _OF_OTHERS:
        for other, value in getattr(options, f"{name}_of"):
            if _same_file(file, other):
                settings[name] = value
    with about_file(file):
        found = read_numbered(file, keys=keys, **settings)
        with found.naming_rows():
            check_places(found.table.geometry)
            warn_if_contradicted(found.table)
    return found.table.set_axis(found.numbers)


def _joined(options: argparse.Namespace) -> Numbered:
    """INPUT then has no coordinates, so `--crs` and `--layer` describe the boundaries, as in `cfgeo.join`."""
    from dataclasses import replace

    from cfgeo._api.join import join
    from cfgeo._io.read.files import match_columns, read_keyed

    if options.boundaries is None or options.on is None:
        raise InputError("A table of area codes needs both --boundaries FILE and --on COLUMN.")
    if given := _given(options, ["x", "y", "wkt"]):
        raise InputError(f"With --boundaries, the rows of INPUT are placed by their codes. Leave out {some(given)}.")
    keys = dict(_key_pair(entry) for entry in options.on)
    file, layer = vector_file(options.boundaries) or (options.boundaries, None)
    boundaries = read_other(options, file, layer or options.layer, list(keys.values()), options.crs)
    codes = read_keyed(options.input, list(keys), options.sheet, options.encoding, options.decimal)
    with codes.naming_rows():
        table = join(match_columns(codes.table, keys), match_columns(boundaries, keys.values()), keys)
    return replace(codes, table=table)


def _key_pair(entry: str) -> tuple[str, str]:
    ours, _, theirs = entry.partition("=")
    return ours, theirs or ours


def _given(options: argparse.Namespace, names: Sequence[str]) -> list[str]:
    return [f"--{name}" for name in names if getattr(options, name) is not None]


def _same_file(one: str, other: str) -> bool:
    return os.path.realpath(os.path.expanduser(one)) == os.path.realpath(os.path.expanduser(other))
