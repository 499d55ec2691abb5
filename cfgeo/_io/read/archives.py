"""Take one data set out of a zip archive or a gzip file. It is unpacked under a name of our own."""

import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from cfgeo._io.read import formats
from cfgeo._io.read.layers import choose_one
from cfgeo.errors import InputError, some

MAX_UNZIPPED_BYTES = 4 * 2**30  # more would not fit in memory as a table, and a small archive may claim any size

_MAX_NESTING = 3  # a download may be a zip of zips of gzip files; an archive can also be made to hold itself
_BLOCK = 2**20  # bytes to unpack at a time
_STEM = "data"
_PLAIN_NAME = re.compile(r"\w[\w.-]*", re.ASCII)  # the files of a geodatabase, which keep their names
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, RuntimeError, EOFError)
_NOTES = re.compile(r"read_?me|licen[cs]e|citations?|rights|meta(data)?|manifest|datapackage|schema", re.IGNORECASE)
_UTF8_NAME = 0x800  # the flag of a member whose name is declared to be UTF-8

# A kind counts only where the archive holds none of those before it: the later ones are often documentation.
_PREFERENCE = (
    (".shp",),
    (".gpkg", ".geojson", ".fgb", *formats.PARQUET),
    (".gdb", ".kml"),
    (".csv", ".tsv", *formats.WORKBOOKS),
    (*formats.ZIPS, formats.GZIP),
    (".txt", ".json"),
)


@dataclass(frozen=True)
class Source:
    """A data set on disk."""

    path: Path
    name: str  # in messages
    layer: str | None  # still to be chosen within it

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()


@contextmanager
def unpacked(source: Source, tables_first: bool = False) -> Iterator[Source]:
    """The data set inside any archives round it, or else `source` itself. Unpacked files last for the block."""
    with ExitStack() as scratch:
        for _ in range(_MAX_NESTING + 1):
            if source.suffix not in (*formats.ZIPS, formats.GZIP):
                yield source
                return
            folder = Path(scratch.enter_context(tempfile.TemporaryDirectory()))
            try:
                is_gzip = source.suffix == formats.GZIP
                source = _gunzip(source, folder) if is_gzip else _unzip(source, folder, tables_first)
            except _DAMAGE as error:
                raise InputError(f"{source.name} is damaged, locked or not an archive ({error}).") from error
        raise InputError(f"{source.name} lies in too many archives. Unzip it yourself.")


def check_unzipped(members: Iterable[zipfile.ZipInfo], name: str, cure: str) -> None:
    """Refuse members that unpack to more than the limit. `zipfile` never gives more than a member declares."""
    _check_size(sum(member.file_size for member in members), name, cure)


def _check_size(size: int, name: str, cure: str = "Unzip it yourself") -> None:
    if size > MAX_UNZIPPED_BYTES:
        raise InputError(f"{name} is too large: it unpacks to over {MAX_UNZIPPED_BYTES >> 30} GB. {cure}.")


def _gunzip(source: Source, folder: Path) -> Source:
    inner = source.path.with_suffix("")
    if inner.suffix.lower() not in formats.READABLE or inner.suffix.lower() in (".shp", ".gdb"):
        raise InputError(
            f"The name {source.name} must show a format of one file, as in table.csv.gz. Rename it, or unpack it."
        )
    target = folder / f"{_STEM}{inner.suffix.lower()}"
    with gzip.open(source.path) as packed, target.open("wb") as out:
        while block := packed.read(_BLOCK):  # gzip does not record a size that can be trusted
            _check_size(out.tell() + len(block), source.name)
            out.write(block)
    if projection := formats.sidecar(inner, ".prj"):
        shutil.copyfile(projection, target.with_suffix(".prj"))
    return Source(target, source.name, source.layer)


def _unzip(source: Source, folder: Path, tables_first: bool) -> Source:
    with zipfile.ZipFile(source.path) as archive:
        members = _members(archive)
        chosen, layer = _choose(list(dict.fromkeys(map(_data_set, members))), source, tables_first)
        ending = "".join(chosen.suffixes[-2:]) if chosen.suffix.lower() == formats.GZIP else chosen.suffix
        target = folder / f"{_STEM}{ending.lower() if _PLAIN_NAME.fullmatch(_STEM + ending) else formats.GZIP}"
        parts = _parts(list(members), chosen, target)
        check_unzipped((members[path] for path in parts), source.name, "Unzip it yourself")
        for path, copy in parts.items():
            copy.parent.mkdir(exist_ok=True)
            with archive.open(members[path]) as packed, copy.open("wb") as out:
                shutil.copyfileobj(packed, out)
    return Source(target, f"{chosen.name} in {source.name}", layer)


def _members(archive: zipfile.ZipFile) -> dict[PurePosixPath, zipfile.ZipInfo]:
    """The files by path, without the twins that macOS adds. A geodatabase without its folder is given one."""
    found = {PurePosixPath(_name(member).replace("\\", "/")): member for member in archive.infolist()}
    members = {path: member for path, member in found.items() if not member.is_dir() and path.name[:1] not in "."}
    loose = {path.parent for path in members if path.suffix == ".gdbtable" and path.parent.suffix.lower() != ".gdb"}
    return {
        path.parent / f"{_STEM}.gdb" / path.name if path.parent in loose and _is_of_geodatabase(path) else path: member
        for path, member in members.items()
    }


def _name(member: zipfile.ZipInfo) -> str:
    """Some programs write UTF-8 names without saying so."""
    try:
        return member.filename if member.flag_bits & _UTF8_NAME else member.filename.encode("cp437").decode()
    except UnicodeError:
        return member.filename


def _is_of_geodatabase(path: PurePosixPath) -> bool:
    return path.suffix.lower() not in formats.READABLE


def _data_set(path: PurePosixPath) -> PurePosixPath:
    return path.parent if path.parent.suffix.lower() == ".gdb" else path


def _parts(paths: Sequence[PurePosixPath], chosen: PurePosixPath, target: Path) -> dict[PurePosixPath, Path]:
    """The members that make up the chosen data set, and where each goes."""
    if chosen not in paths:
        return {
            path: target / path.name for path in paths if path.parent == chosen and _PLAIN_NAME.fullmatch(path.name)
        }
    beside = (".shx", ".dbf", ".prj", ".cpg") if target.suffix == ".shp" else (".prj",)
    stem = str(chosen.with_suffix("")).casefold()
    sidecars = [path for path in paths if str(path).casefold() in (stem + ending for ending in beside)]
    return {chosen: target} | {path: target.with_suffix(path.suffix.lower()) for path in sidecars}


def _choose(paths: list[PurePosixPath], source: Source, tables_first: bool) -> tuple[PurePosixPath, str | None]:
    """The data set to read, and the layer to look for in it. `FILE/LAYER` names both."""
    readable = [path for path in paths if path.suffix.lower() in formats.READABLE]
    if not readable:
        raise InputError(f"{source.name} holds no vector layer or table, only: {some(paths) or 'nothing'}.")
    kinds = [(".csv", ".tsv", *formats.WORKBOOKS), *_PREFERENCE] if tables_first else _PREFERENCE
    data = [path for path in readable if not _NOTES.fullmatch(path.stem)] or readable
    likely = next(found for kind in kinds if (found := [path for path in data if path.suffix.lower() in kind]))
    wanted = source.layer
    if wanted is not None:
        if len(likely) == 1 and _has_layers(likely[0]) and not _named(readable, wanted, by_stem=False):
            return likely[0], wanted
        if len(named := _named(likely, wanted) or _named(readable, wanted)) == 1:
            return named[0], None
        file, _, layer = wanted.rpartition("/")
        if len(named := _named(readable, file)) == 1:
            return named[0], layer
    choices = likely if wanted is None else readable
    unique = len({path.stem for path in choices}) == len(choices)
    names = {path.stem if unique else str(path): path for path in choices}
    return names[choose_one(list(names), wanted, source.name)], None


def _has_layers(path: PurePosixPath) -> bool:
    return path.suffix.lower() in (*formats.LAYERED, *formats.ZIPS, formats.GZIP)


def _named(paths: Sequence[PurePosixPath], wanted: str, by_stem: bool = True) -> list[PurePosixPath]:
    return [path for path in paths if wanted in (str(path), path.name) or (by_stem and wanted == path.stem)]
