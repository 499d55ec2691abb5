"""Replace a file in one step, or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cfgeo.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Give a temporary path that takes the place of `path` when the block ends without an exception.

    The temporary path has the same file name, does not exist yet, and lies in a hidden folder of its own beside
    `path`. Scratch files may be put there too: the folder is removed whatever happens.
    """
    target = destination(path)
    try:
        folder = Path(tempfile.mkdtemp(prefix=".cfgeo-", dir=target.parent))
    except OSError as error:
        raise InputError(f"Cannot write in {target.parent}: {error.strerror}. Choose another folder.") from None
    try:
        temporary = folder / target.name
        yield temporary
        _replace(temporary, target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def destination(path: PathLike) -> Path:
    """The file that writing to `path` would replace. Links are followed, so that they stay links."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is a {'folder' if target.is_dir() else 'special file'}. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path} is read-only. Allow writing to it, or choose another name.")
    return target


def _replace(temporary: Path, target: Path) -> None:
    with open(temporary, "rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, temporary)
    try:
        os.replace(temporary, target)
    except PermissionError:
        raise InputError(f"Cannot replace {target}. Close it in other programs, or choose another name.") from None
