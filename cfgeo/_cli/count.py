"""`cfgeo count`."""

import argparse
from pathlib import Path

from cfgeo._cli import options as shared
from cfgeo._cli import tables
from cfgeo._cli.printout import Printout, with_files
from cfgeo._cli.reading import add_reading, opened_input, read_other, refuse_unknown_files, vector_file
from cfgeo.errors import InputError

ABOUT = "Count point events into square cells, and by period if they are dated; zeros included."
USAGE = "INPUT --area FILE --cell-size METRES [--time COLUMN --period PERIOD] --out PATH [options]"
EXAMPLES = """examples:
  cfgeo count crashes.csv --area border.gpkg --cell-size 250 --out cells.gpkg
  cfgeo count cases.csv --area border.gpkg --cell-size 1000 --time date --period W --out weeks.gpkg
  cfgeo fit weeks.gpkg "count ~ offset(log(coverage))" --family poisson --time date --cell-size 1000 --out results"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="INPUT", help="a file of points, a row for each event")
    add("--area", required=True, metavar="FILE", help="the polygons of the study area (FILE or FILE:LAYER)")
    add("--cell-size", type=float, required=True, metavar="METRES", help="the side of a cell")
    add("--out", type=Path, required=True, metavar="PATH", help="a .gpkg or .parquet file")
    add("--time", metavar="COLUMN", help="the column of the events' times")
    add("--period", help="D, W, M, Q, Y, h or a multiple such as 2W; a number if the times are numbers")
    add("--span", nargs=2, metavar=("FIRST", "LAST"), help="when events were recorded (default: as the events run)")
    add("--weights", metavar="COLUMN", help="a column to sum in place of counting")
    add("--name", default="count", help="the name of the column of counts (default: count)")
    add("--grid-crs", metavar="CRS", help="the CRS in metres to lay the cells out in (default: chosen for you)")
    add("--overwrite", action="store_true", help="replace the output file if it exists")
    add_reading(parser)


def run(options: argparse.Namespace) -> Printout:
    from cfgeo._api.count_events import count_events
    from cfgeo._io.write import gpkg

    out = options.out
    kind = out.suffix.lower()
    if kind not in (".gpkg", ".parquet"):
        raise InputError(f"Cells go to a .gpkg or .parquet file, not to {out.name}.")
    shared.refuse_to_replace([out], options.overwrite)
    refuse_unknown_files(options, [text for text in (options.area, options.boundaries) if text])
    area = read_other(options, *(vector_file(options.area) or (options.area, None)))
    settings = {name: getattr(options, name) for name in ("time", "period", "span", "weights", "name")}
    with opened_input(options, [name for name in (options.time, options.weights) if name]) as events:
        cells = count_events(events, area, options.cell_size, crs=options.grid_crs, **settings)
    if kind == ".gpkg":
        gpkg.write_gpkg(out, "counts", cells, [options.name], {}, {})
    else:
        tables.write_plain(out, cells)
    left_out = cells.attrs["events_left_out"]
    periods = 1 if options.time is None else cells[options.time].nunique()
    facts = {"events": len(events) - left_out, "left_out": left_out, "cells": len(cells) // periods, "periods": periods}
    text = f"Counted {facts['events']:,} events in {facts['cells']:,} cells"
    return with_files(Printout(text + ("." if options.time is None else f" and {periods:,} periods."), facts), [out])
