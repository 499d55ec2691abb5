"""`cfgeo predict`."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from cfgeo._cli import options as shared
from cfgeo._cli import tables
from cfgeo._cli.printout import Printout, with_files
from cfgeo._cli.reading import add_reading, opened_input, refuse_input_options
from cfgeo._cli.sources import Sources
from cfgeo.errors import InputError

if TYPE_CHECKING:
    from cfgeo._model import Model

ABOUT = "Predict from a saved model, at the rows of a file or on a grid."
USAGE = "MODEL [INPUT] --out PATH [--cell-size METRES] [options]"
EXAMPLES = """examples:
  cfgeo predict results/model.cfgeo sites.csv --out sites.gpkg
  cfgeo predict results/model.cfgeo --cell-size 100 --layers pred pred_cv --out risk.tif
  cfgeo predict results/model.cfgeo --cell-size 500 --time 2024-07-01 2024-07-08 --out forecast
  cfgeo predict results/model.cfgeo --cell-size 250 --covariates pop=pop.tif --covariates com=0 --out maps"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    parser.add_argument("input", metavar="INPUT", nargs="?", help="the rows to predict (default: the training rows)")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="PATH",
        help="for rows, a .gpkg, .parquet or .csv file; for a grid, a .tif or .gpkg file, or a folder for QGIS",
    )
    shared.add_prediction(parser, "--time", "--at")
    add_reading(parser)
    shared.add_running(parser)


def run(options: argparse.Namespace) -> Printout:
    from cfgeo._api.load import load

    grid = shared.wants_grid(options)
    if options.input is None:
        refuse_input_options(options)
    elif grid:
        raise InputError("Give either INPUT or a grid. To make a grid within some polygons, pass them as --mask.")
    return (_on_grid if grid else _at_rows)(load(options.model), options)


def _on_grid(model: Model, options: argparse.Namespace) -> Printout:
    from cfgeo._io.write.export import folder_files
    from cfgeo._surface import values_of

    out = options.out
    surface = shared.lazy_surface(model, options, Sources(options))
    kind = "" if out.is_dir() else out.suffix.lower()
    write: Callable[[Path], Path]
    if kind in (".tif", ".tiff"):
        write = surface.to_geotiff
        files = [out, out.with_suffix(".qml")]
    elif kind == ".gpkg":
        write = surface.to_gpkg
        files = [out]
    elif not kind:
        write = surface.export
        files = folder_files(out, surface.layers)
    else:
        raise InputError(f"A grid goes to a .tif or .gpkg file, or to a folder; not to {out.name}.")
    shared.refuse_to_replace(files, options.overwrite)
    write(out)
    facts = {"shape": surface.shape, "crs": surface.crs.to_string(), "layers": surface.layers}
    if (timeline := values_of(surface).timeline) is not None:
        facts["times"] = timeline.labels
    return with_files(Printout("", facts), files)


def _at_rows(model: Model, options: argparse.Namespace) -> Printout:
    from cfgeo._fit.rates import in_unit
    from cfgeo._io.write import gpkg
    from cfgeo._model import fitted_of
    from cfgeo._predict.framing import in_frames
    from cfgeo._report.tables import output_metadata, result_tables

    out = options.out
    keywords = shared.prediction_keywords(options)
    tables.check_name(out, options.overwrite, "For a grid, add --cell-size.")
    fitted = in_unit(fitted_of(model), options.per, options.relative)
    named = (fitted.weights_column, fitted.time and fitted.time.column)
    wanted = fitted.formula.parsed.all_variables + [name for name in named if name]
    covariates = Sources(options).for_prediction(model)
    with nullcontext() if options.input is None else opened_input(options, wanted) as table:
        predicted = model.predict(table, covariates=covariates, threads=options.threads, **keywords)
    results = predicted.drop(columns=predicted.active_geometry_name)
    rows = fitted.data if table is None else table
    if out.suffix.lower() == ".gpkg":
        metadata = output_metadata(fitted, keywords["level"], keywords["breaks"], keywords["exceed"])
        features, metadata, _ = in_frames(fitted, rows, results, metadata)
        gpkg.write_gpkg(out, "predictions", features, list(results), result_tables(fitted), metadata)
    else:
        features = gpkg.side_by_side(rows, results)
        tables.write_plain(out, features)
    return with_files(Printout("", {"rows": len(features), "columns": list(results)}), [out])
