"""`cfgeo qgis-plugin`."""

import argparse
import json
import os
import sys
import zipfile
from pathlib import Path

from cfgeo._cli.options import refuse_to_replace
from cfgeo._cli.printout import Printout
from cfgeo._io.atomic import all_or_nothing, atomic_write, expanded
from cfgeo._version import __version__
from cfgeo.errors import InputError, some

ABOUT = "Install the plugin that puts cfgeo in QGIS's Processing Toolbox, or write it as a zip file."
USAGE = "[--profile NAME | --folder DIR | --zip PATH]"
EXAMPLES = """examples:
  cfgeo qgis-plugin
  cfgeo qgis-plugin --profile fieldwork
  cfgeo qgis-plugin --zip cfgeo-qgis.zip"""

NAME = "cfgeo_qgis"  # not cfgeo, which would hide the package from a QGIS that has it

_PACKAGE = Path(__file__).parents[1]
_HOMES = (_PACKAGE / "_qgis_plugin", _PACKAGE.parent / "qgis_plugin")  # in a wheel, and in a checkout
_ENABLE = "In QGIS, tick cfgeo under Plugins > Manage and Install Plugins > Installed; restart QGIS if it is open."
_FROM_ZIP = "In QGIS, choose it under Plugins > Manage and Install Plugins > Install from ZIP."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--profile", default="default", metavar="NAME", help="the QGIS user profile to install in (default: default)")
    add("--folder", type=expanded, metavar="DIR", help="install in this folder of plugins")
    add("--zip", type=expanded, metavar="PATH", help="write a zip file, and install nothing")
    parser.add_argument("--overwrite", action="store_true", help="replace the zip file if it exists")


def run(options: argparse.Namespace) -> Printout:
    if options.zip is not None:
        target = _write_zip(options.zip, options.overwrite)
        lines = [f"Wrote {target}", _FROM_ZIP]
    else:
        target = _install(options.folder or _plugins_of(options.profile))
        lines = [f"Installed the plugin in {target}", _ENABLE]
    lines.append(f"Its tools are in the Processing Toolbox. They run {sys.executable}.")
    return Printout("\n".join(lines), {"plugin": str(target), "python": sys.executable})


def _contents() -> dict[str, bytes]:
    """The plugin's files, with this version and the path of this Python."""
    home = next(home for home in _HOMES if home.is_dir())
    files = {file.name: file.read_bytes() for file in sorted(home.iterdir()) if file.is_file()}
    files["metadata.txt"] = files["metadata.txt"].replace(b"{version}", __version__.encode())
    return files | {"environment.json": json.dumps({"python": sys.executable, "version": __version__}).encode()}


def _install(plugins: Path) -> Path:
    """An earlier version is replaced, whole or not at all."""
    contents = _contents()
    with all_or_nothing() as batch:
        folder = batch.folder(plugins / NAME)
        for old in folder.glob("*.py"):
            if old.name not in contents:
                batch.remove(old)
        for name, content in contents.items():
            batch.new(folder / name).write_bytes(content)
    return folder


def _write_zip(path: Path, overwrite: bool) -> Path:
    if path.suffix.lower() != ".zip":
        raise InputError(f"The name of a zip file must end in .zip, and {path.name!r} does not.")
    refuse_to_replace([path], overwrite)
    with atomic_write(path) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in _contents().items():
            archive.writestr(f"{NAME}/{name}", content)
    return path


def _plugins_of(profile: str) -> Path:
    profiles = _settings_folder() / "QGIS" / "QGIS3" / "profiles"
    found = sorted(folder.name for folder in profiles.glob("*") if folder.is_dir())
    if profile not in found:
        cure = f"Choose one with --profile: {some(found)}." if found else "Start QGIS 3 once, and try again."
        raise InputError(
            f"There is no QGIS profile {profile!r} in {profiles}. {cure} If QGIS keeps its profiles elsewhere, write "
            "the plugin with --zip cfgeo-qgis.zip and install that from within QGIS."
        )
    return profiles / profile / "python" / "plugins"


def _settings_folder() -> Path:
    """Where Qt keeps an application's data."""
    home = Path.home()
    variable, usual = {
        "win32": ("APPDATA", home / "AppData" / "Roaming"),
        "darwin": ("", home / "Library" / "Application Support"),
    }.get(sys.platform, ("XDG_DATA_HOME", home / ".local" / "share"))
    return Path(os.environ.get(variable) or usual)
