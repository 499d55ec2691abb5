"""`cfgeo downscale`."""

import argparse
from pathlib import Path

from cfgeo._cli import options as shared
from cfgeo._cli import tables
from cfgeo._cli.printout import Printout, with_files
from cfgeo._cli.surfaces import write_surface

ABOUT = "Share each zone's observed total among its fine units, from a model that was fitted with --support."
USAGE = "MODEL --out PATH [options]"
EXAMPLES = """examples:
  cfgeo fit wards.gpkg "cases ~ offset(log(pop))" --family poisson --summed pop=pop.tif --support 500 --out map
  cfgeo downscale map/model.cfgeo --out cases.tif
  cfgeo downscale map/model.cfgeo --per 100000 --out cases.gpkg"""

LAYER = "downscaled"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="PATH",
        help="a .gpkg, .parquet or .csv file; if the units are a regular grid, also a .tif file or a folder for QGIS",
    )
    add(
        "--time",
        nargs="+",
        metavar="TIME",
        help="for a model in time: fitted times, FIRST..LAST or last (default: all)",
    )
    shared.add_level(add)
    add("--per", type=float, metavar="N", help="give rates per this much exposure or this many trials, such as 100000")
    add("--overwrite", action="store_true", help="replace output files that exist")


def run(options: argparse.Namespace) -> Printout:
    from cfgeo._api.load import load
    from cfgeo._predict.provenance import described_columns

    out = options.out
    keywords = {"time": options.time and shared.times_of(options.time), "level": options.level, "per": options.per}
    if out.is_dir() or out.suffix.lower() not in tables.ENDINGS:
        return write_surface(load(options.model).downscale_grid(**keywords), out, options.overwrite)
    tables.check_name(out, options.overwrite)
    result = load(options.model).downscale(**keywords)
    tables.write_results(out, LAYER, result)
    return with_files(Printout("", {"rows": len(result), "columns": described_columns(result)}), [out])
