"""`cfgeo validate`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cfgeo._cli import options as shared
from cfgeo._cli import tables
from cfgeo._cli.printout import Printout, strict, with_files
from cfgeo.errors import InputError

if TYPE_CHECKING:
    from cfgeo._model import Model

ABOUT = "Cross-validate a saved model beside the plain GLM; or rank several models on the same folds."
USAGE = "MODEL [MODEL ...] [--folds N] [--blocks [METRES]] [options]"
EXAMPLES = """examples:
  cfgeo validate results/model.cfgeo
  cfgeo validate results/model.cfgeo --blocks 5000 --out held-out.gpkg
  cfgeo validate weekly/model.cfgeo --last 4
  cfgeo validate poisson/model.cfgeo negbin/model.cfgeo"""

_RANKING = "The CRPS is in the unit of the response; lower is better. Under two SEs behind is not clearly worse."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("models", metavar="MODEL", nargs="+", help="files written by `cfgeo fit` or by Model.save")
    add("--folds", default="5", metavar="N", help="the number of folds, or a column of fold labels (default: 5)")
    add(
        "--blocks",
        type=float,
        nargs="?",
        const=True,
        default=False,
        metavar="METRES",
        help="hold out whole square blocks, to measure prediction into gaps (default side: about five blocks a fold)",
    )
    add("--groups", metavar="COLUMN", help="hold out whole groups")
    add(
        "--last",
        type=float,
        metavar="N",
        help="forecast the last N times, or that share of the rows, in place of folds",
    )
    shared.add_level(add)
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same folds (default: 0)")
    add("--out", type=Path, metavar="PATH", help="for one model, a .gpkg, .parquet or .csv of its held-out predictions")
    shared.add_running(parser, threads=False)


def run(options: argparse.Namespace) -> Printout:
    from cfgeo._api.load import load

    if len(set(options.models)) < len(options.models):
        raise InputError("A model is named twice. Give each one once.")
    if options.out is not None:
        if len(options.models) > 1:
            raise InputError("--out takes the predictions of one model. For the ranking of several, use --json.")
        tables.check_name(options.out, options.overwrite)
    design = {name: getattr(options, name) for name in ("blocks", "groups", "level", "seed", "progress")}
    design["folds"] = int(options.folds) if options.folds.isdecimal() else options.folds
    design["last"] = int(options.last) if options.last is not None and options.last.is_integer() else options.last
    models = {name: load(name) for name in options.models}
    return _of_several(models, design) if len(models) > 1 else _of_one(models[options.models[0]], design, options.out)


def _of_one(model: Model, design: dict[str, Any], out: Path | None) -> Printout:
    from cfgeo._model import fitted_of
    from cfgeo.validation import cross_validate

    result = cross_validate(model, **design)
    facts = {"description": result.description, "scores": result.scores.to_dict("index")}
    if out is not None:
        results = result.predictions.drop(columns=result.predictions.active_geometry_name)
        tables.write(out, "held_out", fitted_of(model).data, results, list(results.drop(columns="fold")), {})
    return with_files(Printout(repr(result), strict(facts)), [] if out is None else [out])


def _of_several(models: dict[str, Model], design: dict[str, Any]) -> Printout:
    from cfgeo._api.compare import compare

    table = compare(models, **design)
    description = table.attrs["description"]
    text = table.drop(columns="formula").rename_axis(None).to_string(float_format="{:.4g}".format)
    facts = {"description": description, "scores": table.to_dict("index")}
    return Printout(f"{description}\n{text}\n{_RANKING}", strict(facts))
