"""`cfgeo predict`."""

from __future__ import annotations

import argparse
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cfgeo._cli import options as shared
from cfgeo._cli import tables
from cfgeo._cli.printout import Printout, with_files
from cfgeo._cli.reading import add_reading, opened_input, refuse_input_options
from cfgeo._cli.sources import Sources
from cfgeo._cli.surfaces import write_surface
from cfgeo.errors import InputError

if TYPE_CHECKING:
    from cfgeo._model import Model

ABOUT = "Predict from a saved model, at the rows of a file or on a grid."
USAGE = "MODEL [INPUT] --out PATH [--cell-size METRES] [options]"
EXAMPLES = """examples:
  cfgeo predict results/model.cfgeo sites.csv --out predicted.gpkg
  cfgeo predict results/model.cfgeo --cell-size 100 --layers pred pred_cv --out risk.tif
  cfgeo predict results/model.cfgeo --cell-size 500 --time 2024-07-01 2024-07-08 --out forecast
  cfgeo predict results/model.cfgeo --cell-size 500 --change 2015 2020 --out rising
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
    parser.add_argument(
        "--change", nargs=2, metavar=("START", "END"), help="for a model in time: the change between two times instead"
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
    others = ("breaks", "per", "exceed", "at", "layers")
    if options.change and (options.relative or any(getattr(options, name) is not None for name in others)):
        raise InputError(
            "--change has layers of its own. Leave out --time, --layers, --breaks and the options of rates."
        )
    return (_on_grid if grid else _change_at_rows if options.change else _at_rows)(load(options.model), options)


def _change(model: Model, options: argparse.Namespace, sources: Sources, **where: Any) -> Any:
    keywords = {"covariates": sources.for_prediction(model), "level": options.level, "progress": options.progress}
    start, end = options.change
    return model.change(start, end, **where, **keywords)


def _change_at_rows(model: Model, options: argparse.Namespace) -> Printout:
    from cfgeo._predict.change.contrast import COLUMNS

    tables.check_name(options.out, options.overwrite, "For a grid, add --cell-size.")
    with _opened_rows(model, options) as table:
        result = _change(model, options, Sources(options), data=table, keep=True)
    tables.write_results(options.out, "change", result)
    return with_files(Printout("", {"rows": len(result), "columns": COLUMNS}), [options.out])


def _opened_rows(model: Model, options: argparse.Namespace) -> AbstractContextManager[Any]:
    from cfgeo._model import fitted_of

    fitted = fitted_of(model)
    named = (fitted.weights_column, fitted.time and fitted.time.column)
    wanted = fitted.formula.parsed.all_variables + [name for name in named if name]
    return nullcontext() if options.input is None else opened_input(options, wanted)


def _on_grid(model: Model, options: argparse.Namespace) -> Printout:
    sources = Sources(options)
    if options.change:
        where = {"cell_size": options.cell_size, "like": options.like, "mask": sources.mask(), "crs": options.grid_crs}
        surface = _change(model, options, sources, **where)
    else:
        surface = shared.lazy_surface(model, options, sources)
    return write_surface(surface, options.out, options.overwrite)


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
    covariates = Sources(options).for_prediction(model)
    with _opened_rows(model, options) as table:
        predicted = model.predict(table, covariates=covariates, threads=options.threads, **keywords)
    results = predicted.drop(columns=predicted.active_geometry_name)
    rows = fitted.data if table is None else table
    if out.suffix.lower() == ".gpkg":
        metadata = output_metadata(fitted, keywords["level"], keywords["breaks"], keywords["exceed"])
        features, metadata, _ = in_frames(fitted.time, rows, results, metadata)
        gpkg.write_gpkg(out, "predictions", features, list(results), result_tables(fitted), metadata)
    else:
        features = gpkg.side_by_side(rows, results)
        tables.write_plain(out, features)
    return with_files(Printout("", {"rows": len(features), "columns": list(results)}), [out])
