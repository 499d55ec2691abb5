"""Paths that reach GDAL unchanged.

pyogrio takes every path for a URL: it drops all that comes before `!` or after `;`, and tabs and line ends. Neither it
nor rasterio can pass on a name that is not Unicode. `Batch.new` gives plain file names, so only the folder is at risk.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cfgeo.errors import InputError


def suits_rasterio(path: Path) -> bool:
    """Whether the path is Unicode. Bytes of another encoding come to Python as surrogates."""
    return str(path).encode(errors="replace").decode() == str(path)


def suits_pyogrio(path: Path) -> bool:
    """Whether pyogrio would open this very file."""
    from pyogrio.util import vsi_path

    return suits_rasterio(path) and vsi_path(str(path)) == str(path)


@contextmanager
def plain_path(file: Path, suits: Callable[[Path], bool]) -> Iterator[Path]:
    """`file` if it suits the library, and otherwise the same file by way of a temporary link to its folder."""
    if suits(file):
        yield file
        return
    with tempfile.TemporaryDirectory() as scratch:
        link = Path(scratch, "folder")
        with suppress(OSError):  # Windows lets few users make links
            link.symlink_to(file.parent, target_is_directory=True)
        if not (link.is_dir() and suits(link / file.name)):
            raise InputError(
                f"GDAL cannot write in {str(file.parent.parent)!r}, because of a character in that path, such as '!'. "
                "Choose another folder."
            )
        yield link / file.name
