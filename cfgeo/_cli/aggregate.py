"""`cfgeo aggregate`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from cfgeo._cli import options as shared
from cfgeo._cli import tables
from cfgeo._cli.printout import Printout, strict, with_files
from cfgeo._cli.reading import (
    add_reading,
    numbered_input,
    read_other,
    refuse_input_options,
    refuse_unknown_files,
    vector_file,
)

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

ABOUT = "Add a saved model's predictions up over zones, with intervals and the observed totals."
USAGE = "MODEL [INPUT] [--by COLUMN] [--out PATH] [options]"
EXAMPLES = """examples:
  cfgeo aggregate results/model.cfgeo
  cfgeo aggregate results/model.cfgeo wards.shp --per 100000 --out totals.gpkg
  cfgeo aggregate results/model.cfgeo --by district --relative --exceed 1.2 --out totals
  cfgeo aggregate weekly/model.cfgeo wards.shp --time all --out totals.csv"""

_PRINTED_ROWS = 40  # about a screen
_PRINTED = ("rows", "observed", "pred", "rate", "relative_risk", "p_exceed")  # each with its limits


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add("input", metavar="INPUT", nargs="?", help="the zones' polygons (default: the whole area is one zone)")
    add("--by", metavar="COLUMN", help="a zone for each value of this column of INPUT, or else of the training rows")
    add("--time", nargs="+", metavar="TIME", help="a row for each zone at these times, FIRST..LAST, last or all")
    add("--data", metavar="FILE", help="the rows to add up, as FILE or FILE:LAYER (default: the training rows)")
    add(
        "--out", type=Path, metavar="PATH", help="a .gpkg, .parquet or .csv file, or a folder for QGIS (default: print)"
    )
    add = parser.add_argument_group("results").add_argument
    add("--statistic", choices=["total", "mean"], default="total", help="of each zone's rows (default: total)")
    shared.add_level(add)
    shared.add_rates(add)
    add("--draws", type=int, metavar="N", help="simulate the intervals N times (default: solve if possible)")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same intervals (default: 0)")
    add_reading(parser)
    shared.add_running(parser, threads=False)


def run(options: argparse.Namespace) -> Printout:
    from cfgeo._api.load import load
    from cfgeo._model import fitted_of
    from cfgeo._predict.provenance import described_columns
    from cfgeo._publish import folder

    out = options.out
    is_folder = out is not None and (out.is_dir() or not out.suffix)
    files = [out / name for name in folder.ZONE_FILES] if is_folder else [out] * (out is not None)
    if out is not None and not is_folder:
        tables.check_name(out, options.overwrite, "For a QGIS project, name a folder.")
    shared.refuse_to_replace(files, options.overwrite)
    refuse_unknown_files(options, [text for text in (options.boundaries, options.data) if text])
    if options.input is None:
        refuse_input_options(options)
    model = load(options.model)
    data = None if options.data is None else read_other(options, *(vector_file(options.data) or (options.data, None)))
    names = ("by", "statistic", "level", "exceed", "per", "relative", "draws", "seed", "progress")
    zones = None if options.input is None else numbered_input(options, [options.by] * bool(options.by))
    time = shared.times_of(options.time) if options.time else None
    result = model.aggregate(zones, data, time=time, **{name: getattr(options, name) for name in names})
    if not any(result.index.names):
        result = result.reset_index(drop=True)
    columns = described_columns(result)
    if is_folder:
        folder.export_zones(fitted_of(model), out, result)
    elif out is not None:
        tables.write_results(out, folder.ZONES, result)
    return with_files(_describe(result, columns, printed=out is None), files)


def _describe(result: GeoDataFrame, columns: list[str], printed: bool) -> Printout:
    """A zone is named by its group, or else by its first column of text."""
    from pandas.api.types import is_string_dtype

    from cfgeo._io.write.captions import estimate_of
    from cfgeo._predict.framing import times_of_table

    if not printed:
        return Printout("", {"zones": len(result), "columns": columns})
    table = result.drop(columns=result.active_geometry_name)
    if any(table.index.names):
        labels = table.index.to_frame(index=False)
    else:
        labels = table[[name for name in table if is_string_dtype(table[name])][:1]].reset_index(drop=True)
    if (dated := times_of_table(result)) is not None:
        timeline, steps = dated
        labels[timeline.axis.column] = list(map(timeline.labels.__getitem__, steps))
    labels = labels.astype(str).rename(columns=lambda name: f"{name}_input" if name in columns else name)
    table = labels.join(table[columns].reset_index(drop=True))
    shown = [name for name in table if name not in columns or estimate_of(name) in _PRINTED]
    text = table[shown].head(_PRINTED_ROWS).to_string(index=False, float_format=_number)
    if len(table) > _PRINTED_ROWS:
        text += f"\nThese are the first {_PRINTED_ROWS} of {len(table):,} zones. For all, add --out or --json."
    return Printout(text, strict({"zones": len(table), "columns": columns, "results": table.to_dict("records")}))


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
