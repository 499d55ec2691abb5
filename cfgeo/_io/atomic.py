"""Replace one file or several in one step, or not at all."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from cfgeo.errors import CfgeoError, InputError, some

PathLike = str | os.PathLike[str]

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_GROUP_AND_OTHERS = stat.S_IRWXG | stat.S_IRWXO
_RANDOM_BYTES = 6  # in a hidden folder's name; enough that two writers never meet
_LINKS_ARE_SAFE = os.name == "posix"  # Windows would not let go of a second name for a file that is open


class WriteError(CfgeoError, OSError):
    """The file system refused a step of a replacement."""


@dataclass(frozen=True)
class _Change:
    target: Path
    new: Path | None  # None where the target is to be removed
    old: Path  # where the present file is kept until every change is made
    existed: bool


class Batch:
    """Changes to files, which `all_or_nothing` makes together."""

    def __init__(self) -> None:
        self._changes: dict[Path, _Change] = {}
        self._hidden: dict[Path, Path] = {}  # by the folder that each lies in
        self._made: list[Path] = []

    def folder(self, path: PathLike) -> Path:
        """Make a folder and its parents if need be. They are taken away again if the batch fails."""
        folder = expanded(path)
        try:
            self._made += [part for part in reversed([folder, *folder.parents]) if not part.exists()]
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another name.") from None
        return folder

    def new(self, path: PathLike) -> Path:
        """Where to write the successor of `path`: a plain name with the same ending, in a hidden folder beside it.

        Scratch files may be put there too, under the same stem: the folder is removed whatever happens.
        """
        target = destination(path)
        if target in self._changes:
            raise InputError(f"{path} and another output are the same file, {target}. Remove the link between them.")
        old = self._place_for(target)
        new = old.with_name(f"{len(self._changes)}{Path(path).suffix}")
        self._changes[target] = _Change(target, new, old, target.exists())
        return new

    def remove(self, path: Path) -> None:
        """Remove a file, if there is one. Of a link, only the link goes."""
        if os.path.isfile(path):
            _refuse_read_only(path)
            target = path.parent.resolve() / path.name
            self._changes[target] = _Change(target, None, self._place_for(target), True)

    def commit(self) -> None:
        """Make every change. If one fails or is interrupted, undo those before it."""
        changes = list(self._changes.values())
        try:
            for change in changes:
                with _explained(change.target):
                    _prepare(change, keep_old=len(changes) > 1)
            for change in changes:
                with _explained(change.target):
                    _make(change)
        except BaseException:
            self._undo(changes)
            raise

    def tidy(self) -> None:
        """Remove the hidden folders, and any folder that was made and has stayed empty."""
        for hidden in self._hidden.values():
            shutil.rmtree(hidden, ignore_errors=True)
        for folder in reversed(self._made):
            with suppress(OSError):
                folder.rmdir()

    def _place_for(self, target: Path) -> Path:
        if target.parent not in self._hidden:
            self._hidden[target.parent] = _hidden_folder(target.parent)
        hidden = self._hidden[target.parent]
        if target.exists() and not target.stat().st_mode & stat.S_IROTH:  # a private file's successor is private too
            with suppress(OSError):  # some file systems have no permissions
                hidden.chmod(hidden.stat().st_mode & ~_GROUP_AND_OTHERS)
        return hidden / f"old-{len(self._changes)}"

    def _undo(self, changes: list[_Change]) -> None:
        stuck = []
        for change in changes:
            try:
                _restore(change)
            except OSError:
                self._hidden.pop(change.target.parent, None)  # it may hold the only copy
                stuck.append(
                    f"{change.target} (from {change.old})" if change.existed else f"{change.target} (remove it)"
                )
        if stuck:
            raise WriteError(f"Writing failed, and so did undoing it. Restore by hand: {some(stuck, len(stuck))}.")


_OPEN_BATCH: ContextVar[Batch | None] = ContextVar("batch", default=None)


@contextmanager
def all_or_nothing() -> Iterator[Batch]:
    """Hold back every write in the block, those of inner blocks too, until it ends without an exception."""
    if (outer := _OPEN_BATCH.get()) is not None:
        yield outer
        return
    batch = Batch()
    with ExitStack() as stack:
        stack.callback(batch.tidy)
        stack.callback(_OPEN_BATCH.reset, _OPEN_BATCH.set(batch))
        yield batch
        batch.commit()


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Give a temporary path that takes the place of `path` when the block ends without an exception."""
    with all_or_nothing() as batch:
        yield batch.new(path)


def expanded(path: PathLike) -> Path:
    """The path, with a leading `~` as the home folder where it names one."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"{path!r:.60} is not a path. Give the name of a file or folder.")
    return Path(os.path.expanduser(path))


def destination(path: PathLike) -> Path:
    """The file that writing to `path` would replace. Links are followed, so that they stay links."""
    target = Path(os.path.realpath(expanded(path)))
    try:
        mode = target.stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        if not target.parent.is_dir():
            raise InputError(f"The folder {target.parent} does not exist. Create it first.") from None
        return target
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None
    if not stat.S_ISREG(mode):
        raise InputError(f"{path} is a {'folder' if target.is_dir() else 'special file'}. Give the name of a file.")
    _refuse_read_only(expanded(path))
    return target


def _refuse_read_only(path: Path) -> None:
    """Renaming over a file needs no leave to write to it, and an administrator needs none at all, so both are asked."""
    allowed = os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)
    if not (allowed and path.stat().st_mode & _WRITABLE):
        raise InputError(f"{path} is read-only. Allow writing to it, or choose another name.")


def _hidden_folder(parent: Path) -> Path:
    """Not from `tempfile`: on Windows its folders are private, and a file that is moved out of one stays so."""
    hidden = parent / f".cfgeo-{secrets.token_hex(_RANDOM_BYTES)}"
    try:
        hidden.mkdir()
    except OSError as error:
        raise InputError(f"Cannot write in {parent}: {error.strerror}. Choose another folder.") from None
    return hidden


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise InputError(
            f"Cannot replace {target}, so nothing was written. Close it in other programs, or choose another name."
        ) from None
    except OSError as error:
        raise WriteError(f"Cannot write {target}: {error.strerror or error}. Any older file is unchanged.") from error


def _prepare(change: _Change, keep_old: bool) -> None:
    if change.new is not None:
        with open(change.new, "rb+") as file:
            os.fsync(file.fileno())
        if change.target.exists():
            _copy_permissions(change.target, change.new)
    if keep_old and change.target.exists():
        _keep(change)


def _copy_permissions(old: Path, new: Path) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):  # only a member may give a file to a group
            os.chown(new, -1, old.stat().st_gid)
    shutil.copymode(old, new)


def _keep(change: _Change) -> None:
    """Under a second name where that can be, so that the file is in its place even if the process is killed."""
    if _LINKS_ARE_SAFE and not change.target.is_symlink():
        with suppress(OSError):  # FAT and some network drives have no links
            os.link(change.target, change.old)
            return
    os.replace(change.target, change.old)


def _make(change: _Change) -> None:
    if change.new is None:
        change.target.unlink(missing_ok=True)
    else:
        os.replace(change.new, change.target)


def _restore(change: _Change) -> None:
    """It goes by what is on the disk, since an interruption can come between any two steps."""
    moved_in = change.new is not None and not change.new.exists()
    if os.path.lexists(change.old):
        if moved_in or not change.target.exists():
            os.replace(change.old, change.target)
    elif moved_in and not change.existed:
        change.target.unlink(missing_ok=True)
