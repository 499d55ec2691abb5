"""`cfgeo demo`."""

import argparse
from pathlib import Path
from typing import Any

from cfgeo._cli.folder import check_folder, write_results
from cfgeo._cli.options import add_running
from cfgeo._cli.printout import Printout, describe_model, with_files

ABOUT = "Map risk and uncertainty in a simulated city: layers, a QGIS project and a picture."
USAGE = "[--out DIR] [options]"
EXAMPLES = """examples:
  cfgeo demo
  cfgeo demo --out city --overwrite"""

_BREAK = 10_000  # metres: parts the city's regional pattern from its local one
_CELL_SIZE = 500  # metres: the city's own cells


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default="out", metavar="DIR", help="the folder to write to (default: out)")
    add_running(parser)


def run(options: argparse.Namespace) -> Printout:
    from cfgeo import datasets
    from cfgeo._api.fit import fit

    check_folder(options.out, options.overwrite)
    running = {"threads": options.threads, "progress": options.progress}
    keywords: dict[str, Any] = {"breaks": [_BREAK]}
    model = fit(datasets.load("city"), "cases ~ pop + com", "poisson", **running)
    surface = model.predict_grid(_CELL_SIZE, **keywords, **running)
    files = write_results(options.out, model, surface, keywords, options.overwrite)
    text, facts = describe_model(model)
    return with_files(Printout(f"The data are simulated.\n\n{text}", facts | {"simulated": True}), files)
