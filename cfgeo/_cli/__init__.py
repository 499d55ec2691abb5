"""The `cfgeo` command. Each verb has a module; heavy imports wait until the arguments have been parsed."""

import argparse
import io
import json
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from cfgeo._cli import aggregate, check, count, demo, downscale, fit, predict, qgis_plugin, report, summary, validate
from cfgeo._cli.wording import shell_line
from cfgeo._io.atomic import expanded
from cfgeo._version import __version__
from cfgeo.errors import CfgeoError, CfgeoWarning

_VERBS = {
    "fit": fit,
    "summary": summary,
    "check": check,
    "validate": validate,
    "predict": predict,
    "aggregate": aggregate,
    "downscale": downscale,
    "report": report,
    "count": count,
    "qgis-plugin": qgis_plugin,
    "demo": demo,
}
_EXAMPLES = """examples:
  cfgeo demo
  cfgeo fit city.gpkg "cases ~ pop + com" --family poisson --cell-size 500 --out results
  cfgeo predict results/model.cfgeo sites.csv --out predicted.gpkg
  cfgeo aggregate results/model.cfgeo wards.shp --out totals
  cfgeo report results/model.cfgeo --out report.html

`cfgeo COMMAND --help` lists the options of a command."""
_INTERRUPTED = 130  # the shell's status for Ctrl-C: 128 plus the number of SIGINT


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cfgeo: error: {message}. See `{self.prog} --help`.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 1 on an error, 2 for wrong usage and 130 after Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a legacy console cannot show every column name
    options = _parser().parse_args(arguments)
    try:
        with _stopping_tidily():
            _run(options)
    except KeyboardInterrupt:
        print("\ncfgeo: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # as in `cfgeo summary ... | head`; the null device takes the flush at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if options.debug:
            raise
        print(f"cfgeo: error: {_explain(error)}", file=sys.stderr)
        return 1
    return 0


@contextmanager
def _stopping_tidily() -> Iterator[None]:
    """Take SIGTERM for Ctrl-C. Batch systems and the QGIS plugin send it, and a background job ignores SIGINT."""
    if threading.current_thread() is not threading.main_thread():  # no other may handle a signal
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    about = "Coarse-to-fine spatial GLMMs: from a spatial table to risk and uncertainty maps."
    parser = _Parser(prog="cfgeo", description=about, epilog=_EXAMPLES, **style)
    parser.add_argument("--version", action="version", version=f"cfgeo {__version__}")
    verbs = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in _VERBS.items():
        usage = f"cfgeo {name} {module.USAGE}"
        verb = verbs.add_parser(name, help=module.ABOUT, description=module.ABOUT, epilog=module.EXAMPLES, **style)
        module.add_arguments(verb)
        verb.add_argument("--json", action="store_true", help="print the result as JSON")
        verb.add_argument("--debug", action="store_true", help="show the traceback of an error")
        verb.set_defaults(run=module.run)
        verb.usage = usage
    return parser


def _run(options: argparse.Namespace) -> None:
    if getattr(options, "out", None) is not None:  # the shell leaves the `~` of `--out=~/maps` alone
        options.out = expanded(options.out)
    notes: list[str] = []

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if (note := shell_line(message)) not in notes:
            notes.append(note)
            print(f"cfgeo: warning: {note}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", CfgeoWarning)
        warnings.showwarning = show
        result = options.run(options)
    print(json.dumps(result.facts | {"warnings": notes}, indent=2) if options.json else result.text, flush=True)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer rows or larger cells."
    if isinstance(error, CfgeoError | OSError):
        return shell_line(error)
    return f"{type(error).__name__}: {' '.join(str(error).split())} (unexpected; --debug shows where)"
