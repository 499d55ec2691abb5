"""`cfgeo summary`."""

import argparse

from cfgeo._cli.options import add_model
from cfgeo._cli.printout import Printout, describe_model

ABOUT = "Print the coefficients, the fit and the scales of a saved model."
USAGE = "MODEL [--json]"
EXAMPLES = """examples:
  cfgeo summary results/model.cfgeo
  cfgeo summary results/model.cfgeo --json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)


def run(options: argparse.Namespace) -> Printout:
    from cfgeo._api.load import load

    return describe_model(load(options.model))
