"""The container of a saved model: a zip of one JSON document and plain `.npy` arrays.

Nothing in it is executed or unpickled. Members are stored without compression, so that reading a file takes no
more memory than the file is long, whatever its headers claim.
"""

import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from cfgeo._io.atomic import atomic_write
from cfgeo._version import __version__
from cfgeo.errors import InputError, either

_GIB = 2**30

FORMAT = 2  # it adds entries to format 1, and what reads them knows what their absence means
MAX_BYTES = 8 * _GIB  # this and the next two bound the memory that someone else's file can ask for
MAX_DOCUMENT_BYTES = 32 * 2**20
MAX_MEMBERS = 50_000

_KIND = "cfgeo model"
_DOCUMENT = "model.json"
_ARRAY_KINDS = "biufcmM"  # booleans, numbers and times: no objects, text or records
_ZIP_START = b"PK\x03\x04"
_PIECE = 2**22  # bytes read at a time, so that an array is never held twice

DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)
"""What reading well-formed JSON with the wrong content can raise."""

_ZIP_HEADER = 30  # bytes before the name of a zip's first member
_ENCRYPTED = 1  # a bit of a zip member's flags
_MEMBER_OVERHEAD = 512  # bytes; more than the zip and .npy headers of one array take
_MAX_AXIS = 2**31  # an empty array could claim any length for its other axes
_MAX_DETAIL = 300  # characters of a file's own text that an error repeats
_MAX_VERSION = 20  # the same, for its version
_WRITER = either("model.save()", "`cfgeo fit`")


def write_state(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Write nested lists and dicts of arrays, numbers, strings and None. The same state gives the same bytes."""
    arrays: list[NDArray[Any]] = []
    content = {"kind": _KIND, "format": FORMAT, "cfgeo": __version__, "model": _encode(state, arrays)}
    document = json.dumps(content, allow_nan=False).encode()
    size = len(document) + sum(array.nbytes + _MEMBER_OVERHEAD for array in arrays)
    if size > MAX_BYTES or len(document) > MAX_DOCUMENT_BYTES or len(arrays) >= MAX_MEMBERS:
        raise InputError(
            f"The model is too large to save: {size / _GIB:.1f} GiB in {len(arrays):,} arrays, where the limits are "
            f"{MAX_BYTES / _GIB:g} GiB and {MAX_MEMBERS:,}. Fit it to a table with fewer columns."
        )
    with atomic_write(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document)
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(array, order="C"), version=(1, 0), allow_pickle=False)


def read_state(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read what `write_state` wrote, refusing a foreign, damaged, oversized or newer file."""
    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        raise InputError(f"There is no model file at {path!s}. Give the path that " + _WRITER + " wrote.")
    file = Path(path).expanduser()
    size = file.stat().st_size
    if size > MAX_BYTES:
        raise InputError(f"{file} is too large for a model: {size / _GIB:.1f} GiB; the limit is {MAX_BYTES / _GIB:g}.")
    with file.open("rb") as stream:
        start = stream.read(_ZIP_HEADER + len(_DOCUMENT))
        try:
            with zipfile.ZipFile(stream) as archive:
                return _read_archive(archive, file, size)
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, *DAMAGE) as error:
            begins_like_ours = start.startswith(_ZIP_START) and start.endswith(_DOCUMENT.encode())
            raise (damaged(file, error) if begins_like_ours else _foreign(file)) from None


def damaged(path: str | os.PathLike[str], cause: Exception) -> InputError:
    detail = f"no entry {cause}" if isinstance(cause, KeyError) else str(cause)[:_MAX_DETAIL].rstrip(".")
    return InputError(f"The model file {path} is truncated or damaged ({detail}). Copy or save it again.")


def _foreign(file: Path) -> InputError:
    return InputError(
        f"{file} is not a cfgeo model file. "
        + either(
            "cfgeo.load reads only what model.save() wrote.", "Give the model.cfgeo that `cfgeo fit --out DIR` wrote."
        )
    )


def _read_archive(archive: zipfile.ZipFile, file: Path, size: int) -> dict[str, Any]:
    members = archive.infolist()
    if _DOCUMENT not in archive.namelist():
        raise _foreign(file)
    info = archive.getinfo(_DOCUMENT)
    if info.file_size > MAX_DOCUMENT_BYTES or len(members) > MAX_MEMBERS:
        raise InputError(f"{file} is too large for a model: its index is beyond anything that " + _WRITER + " writes.")
    if info.flag_bits & _ENCRYPTED or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise _foreign(file)
    with archive.open(info) as stream:  # a later format may compress it, and must still be recognised
        document = json.loads(stream.read(MAX_DOCUMENT_BYTES))
    if not isinstance(document, dict) or document.get("kind") != _KIND:
        raise _foreign(file)
    if document["format"] > FORMAT:
        raise InputError(
            f"{file} was saved by a newer cfgeo ({str(document.get('cfgeo'))[:_MAX_VERSION]}, "
            f"format {document['format']}); this one ({__version__}) reads up to format {FORMAT}. Upgrade cfgeo."
        )
    if sum(member.file_size for member in members) > size:
        raise InputError(f"{file} claims to unpack to more than its own size, which is too large for a model file.")
    if document["format"] not in range(1, FORMAT + 1) or any(
        m.flag_bits & _ENCRYPTED or m.compress_type != zipfile.ZIP_STORED for m in members
    ):
        raise ValueError("it is not laid out as any format")
    return dict(_decode(document["model"], archive, {member.filename: member for member in members}))


def _encode(value: Any, arrays: list[NDArray[Any]]) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in _ARRAY_KINDS:
        arrays.append(value)
        return {"$array": len(arrays) - 1}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, dict):
        return {key: _encode(item, arrays) for key, item in value.items()}
    return [_encode(item, arrays) for item in value] if isinstance(value, list | tuple) else value


def _decode(value: Any, archive: zipfile.ZipFile, unread: dict[str, zipfile.ZipInfo]) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive, unread) for item in value]
    if not isinstance(value, dict):
        return value
    if list(value) == ["$float"]:
        return float(value["$float"])
    if list(value) == ["$array"]:
        info = unread.pop(f"{value['$array']}.npy")  # once only, or a small file could fill the memory
        with archive.open(info) as member:
            return _read_array(member, info.file_size)
    return {key: _decode(item, archive, unread) for key, item in value.items()}


def _read_array(member: IO[bytes], size: int) -> NDArray[Any]:
    if npy.read_magic(member) != (1, 0):
        raise ValueError("an array has an unknown layout")
    try:
        shape, fortran, dtype = npy.read_array_header_1_0(member)
    except Exception:  # numpy passes on whatever its tokenizer raises
        raise ValueError("the header of an array cannot be read") from None
    if dtype.kind not in _ARRAY_KINDS or fortran:
        raise ValueError("an array holds something other than plain numbers")
    length = size - member.tell()
    if math.prod(shape) * dtype.itemsize != length or max(shape, default=0) > _MAX_AXIS:
        raise ValueError("the header of an array does not match its size")
    raw = np.empty(length, dtype=np.uint8)
    for start in range(0, length, _PIECE):
        piece = raw[start : start + _PIECE]
        piece[:] = np.frombuffer(member.read(len(piece)), dtype=np.uint8).reshape(len(piece))
    return raw.view(dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)
