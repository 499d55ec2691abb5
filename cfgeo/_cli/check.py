"""`cfgeo check`."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from cfgeo._cli.options import add_model
from cfgeo._cli.printout import Printout, strict
from cfgeo._cli.wording import shell_line

if TYPE_CHECKING:
    from cfgeo._model import Model

ABOUT = "Test a saved model's residuals, and print each verdict with its remedy."
USAGE = "MODEL [--json]"
EXAMPLES = """examples:
  cfgeo check results/model.cfgeo
  cfgeo check results/model.cfgeo --json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)


def run(options: argparse.Namespace) -> Printout:
    from cfgeo._api.load import load

    return describe_checks(load(options.model))


def describe_checks(model: Model, failed_only: bool = False) -> Printout:
    """The facts hold every verdict in either case."""
    from cfgeo._diagnostics.verdicts import Check

    check = Check(tuple(replace(verdict, remedy=shell_line(verdict.remedy)) for verdict in model.check()))
    failed = Check(tuple(verdict for verdict in check if not verdict.ok))
    text = repr(check)
    if failed_only:
        text = "No check warns." if check.ok else f"These checks warn:\n{failed!r}"
    return Printout(text, strict({"checks_ok": check.ok, "checks": check.to_dict()}))
