"""`cfgeo report`."""

import argparse
from pathlib import Path

from cfgeo._cli import options as shared
from cfgeo._cli.printout import Printout, with_files

ABOUT = "Write one HTML page on a saved model: data, effects, maps, checks and methods. It needs no network."
USAGE = "MODEL --out PATH [--title TEXT] [options]"
EXAMPLES = """examples:
  cfgeo report results/model.cfgeo --out report.html
  cfgeo report results/model.cfgeo --per 100000 --exceed 50 --title "Measles, 2025" --out measles.html"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="PATH", help="a name that ends in .html")
    parser.add_argument("--title", metavar="TEXT", help="the heading of the page")
    parser.add_argument("--overwrite", action="store_true", help="replace the page if it exists")
    add = parser.add_argument_group("maps").add_argument
    shared.add_breaks(add)
    shared.add_rates(add)


def run(options: argparse.Namespace) -> Printout:
    import matplotlib.pyplot as plt

    from cfgeo._api.load import load

    shared.refuse_to_replace([options.out], options.overwrite)
    plt.switch_backend("agg")
    keywords = {name: getattr(options, name) for name in ("title", "breaks", "exceed", "per", "relative")}
    return with_files(Printout("", {}), [load(options.model).report(options.out, **keywords)])
