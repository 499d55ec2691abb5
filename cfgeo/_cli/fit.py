"""`cfgeo fit`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cfgeo._cli import foresight
from cfgeo._cli import options as shared
from cfgeo._cli.check import describe_checks
from cfgeo._cli.folder import check_folder, write_results
from cfgeo._cli.printout import Printout, describe_model, with_files
from cfgeo._cli.reading import add_reading, opened_input, vector_file
from cfgeo._cli.sources import Sources
from cfgeo.errors import InputError, warn

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from cfgeo._formula import Formula

ABOUT = "Fit a model to a file; write the model, its predictions and a QGIS project."
USAGE = "INPUT FORMULA [--family FAMILY] [--cell-size METRES] [--out DIR] [options]"
EXAMPLES = """examples:
  cfgeo fit city.gpkg "cases ~ pop + com" --family poisson --cell-size 500 --out results
  cfgeo fit wards.zip "deaths ~ income + offset(log(pop))" --family negbin --out results
  cfgeo fit soil.csv "log(zinc) ~ dist" --crs EPSG:28992 --covariates dist=river.tif --like river.tif --out results
  cfgeo fit weeks.gpkg "cases ~ offset(log(pop))" --family poisson --time week --cell-size 1000 --out results
  cfgeo fit a.csv "cases ~ offset(log(pop))" --family poisson --boundaries wards.shp --on code --summed pop=pop.tif
  cfgeo fit wards.gpkg "cases ~ offset(log(pop))" --family poisson --summed pop=pop.tif --support 500 --out map"""

_PASSED_ON = (
    "link",
    "power",
    "presence",
    "time",
    "weights",
    "method",
    "kernel",
    "decay",
    "anisotropy",
    "regional",
    "seed",
    "threads",
    "progress",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", metavar="INPUT", help="a .gpkg, .shp, .geojson, .kml, .parquet, .csv, .xlsx or .zip file"
    )
    parser.add_argument("formula", metavar="FORMULA", help='in R style and in quotes, such as "cases ~ pop + com"')
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder to write to (default: only print)")
    parser.add_argument("--report", action="store_true", help="write report.html there too, as `cfgeo report` does")
    add = parser.add_argument_group("model").add_argument
    add(
        "--family",
        default="gaussian",
        help="gaussian (default), poisson, binomial, negbin, gamma, lognormal, tweedie, quasipoisson, quasibinomial, "
        "hurdle_gamma, hurdle_lognormal, hurdle_poisson or hurdle_negbin",
    )
    add("--link", help="such as probit or cloglog (default: the family's usual link)")
    add("--power", type=float, metavar="P", help="the Tweedie variance power (default: 1.5)")
    add("--estimate-power", action="store_true", help="take that power from the data")
    add(
        "--presence", metavar="FORMULA", help='the terms of a hurdle\'s presence, such as "~ depth" (default: the same)'
    )
    add("--time", metavar="COLUMN", help="a column of dates, periods or numbers, for a model in space and time")
    add(
        "--support",
        metavar="UNITS",
        help="if INPUT holds the totals of zones, the fine units to map: a cell size in metres, a raster whose grid to "
        "use, or a file of polygons or points (FILE or FILE:LAYER)",
    )
    add("--weights", metavar="COLUMN", help="a column of prior weights")
    add("--method", default="crossfit", help="crossfit (default), or holdout for the algorithm as published")
    add("--kernel", help="exponential or gaussian")
    add("--decay", type=float, metavar="RATIO", help="the ratio of successive bandwidths")
    add("--no-anisotropy", dest="anisotropy", action="store_false", help="never stretch the field along a direction")
    add("--no-regional", dest="regional", action="store_false", help="keep the field equally rough everywhere")
    add("--model-crs", metavar="CRS", help="the CRS in metres to work in (default: chosen for you)")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same model (default: 0)")
    shared.add_prediction(parser, "--at")
    add_reading(parser)
    shared.add_running(parser)


def run(options: argparse.Namespace) -> Printout:
    from cfgeo._api.fit import fit
    from cfgeo._formula import parse
    from cfgeo._formula.hurdle import with_presence

    has_cells = options.support is not None and options.out is not None and not vector_file(options.support)
    grid = has_cells or shared.wants_grid(options)
    keywords = shared.prediction_keywords(options)
    if options.out is not None:
        check_folder(options.out, options.overwrite, options.report)
    elif grid or options.report:
        raise InputError(f"A {'grid' if grid else 'report'} needs a folder to go to. Add --out DIR.")
    if options.estimate_power and options.power is not None:
        raise InputError("Give --power or --estimate-power, not both.")
    formula = parse(options.formula)
    if options.presence is not None:
        formula = with_presence(formula, options.presence)
    foresight.check_rates(options, formula)
    sources = Sources(options)
    sources.mask()  # read now, so that a slip does not show only after a long fit
    named = [name for name in (options.weights, options.time) if name]
    with opened_input(options, formula.all_variables + named) as table:
        covariates = _covariates(options, formula, table, sources, grid)
        settings = {name: getattr(options, name) for name in _PASSED_ON} | {"support": sources.support()}
        if options.estimate_power:
            settings["power"] = "estimate"
        model = fit(table, options.formula, options.family, covariates=covariates, crs=options.model_crs, **settings)
        files = []
        if options.out is not None:
            surface = shared.lazy_surface(model, options, sources) if grid else None
            files = write_results(options.out, model, surface, keywords, options.overwrite, options.report)
    summary = describe_model(model)
    checks = describe_checks(model, failed_only=True)
    return with_files(Printout(f"{summary.text}\n\n{checks.text}", summary.facts | checks.facts), files)


def _covariates(
    options: argparse.Namespace, formula: Formula, table: GeoDataFrame, sources: Sources, grid: bool
) -> Any:
    """Those of the fit. What a `grid` will lack is refused now."""
    if options.support is not None:
        return sources.for_units(formula.variables, list(table.columns))
    lacking = any(name not in table for name in formula.variables)
    covariates = sources.for_fit(formula.variables, list(table.columns)) if lacking else None
    if sources and not (lacking or grid):
        flag = "--covariates" if options.covariates else "--summed"
        warn(f"{flag} is not used: INPUT has every column of the formula, and no grid was asked for.")
    if grid:
        foresight.check_grid(options, formula, table, sources)
    return covariates
