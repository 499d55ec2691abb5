"""Files that hold their own geometry: GeoPackage, shapefile, GeoJSON, KML, GeoParquet and their kin."""

import json
import re
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio
from pyogrio.util import vsi_path

from cfgeo._io.read import formats
from cfgeo._io.read.formats import sidecar
from cfgeo._io.read.identifiers import with_exact_integers, with_json_ids, with_key
from cfgeo._io.read.layers import choose_one
from cfgeo._io.read.text import check_encoding, decode, guess_encoding
from cfgeo.errors import InputError

# dBASE language drivers that say nothing: none, and the "ANSI" that programs write whatever the code page.
_UNSTATED_LANGUAGES = (0x00, 0x57)

# The layout of a dBASE file, in bytes: a block about the file, then a block for each column, then the records.
_DBF_BLOCK = 32
_DBF_FIRST_RECORD = slice(8, 10)
_DBF_LANGUAGE = 29
_DBF_NAME = 11


def read_layer(
    path: Path, source: str, layer: str | None, encoding: str | None, keys: Collection[str] = ()
) -> pd.DataFrame:
    """One layer, through GDAL. A layer without geometry gives a plain table. `keys` are columns that are needed."""
    try:
        if path.suffix.lower() in formats.JSON:
            return _read_json(decode(path.read_bytes(), encoding, source).encode(), source, keys)
        options: dict[str, Any] = {}
        if path.suffix.lower() == ".shp":
            options["encoding"] = _shapefile_encoding(path, source, encoding)
        with _plainly_named(path) as opened:
            options["layer"] = _choose_layer(opened, source, layer if opened == path or _is_layered(path) else None)
            key = pyogrio.read_info(opened, **options)["fid_column"]
            return with_key(_read(opened, options), key, keys)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError) as error:
        reason = re.sub(r"'/vsimem/\S+'|[.;]* It might help.*", "", str(error), flags=re.DOTALL).strip()
        raise InputError(f"{source} is damaged or not what its name says ({reason}). Export it again.") from error


def _is_layered(path: Path) -> bool:
    return path.suffix.lower() in formats.LAYERED


def _read_json(content: bytes, source: str, keys: Collection[str]) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Several features with id")  # the IDs are read from the text itself
        return with_json_ids(_read(content, {}), content, source, keys)


def _read(opened: Path | bytes, options: dict[str, Any]) -> pd.DataFrame:
    """The features, indexed by their IDs."""

    def reread(names: list[str]) -> Any:
        # Without this, GDAL takes the integers in a shapefile's widest columns for real numbers.
        adjust = {"ADJUST_TYPE": "YES"} if "encoding" in options else {}
        return pyogrio.read_arrow(opened, columns=names, read_geometry=False, **options, **adjust)[1]

    return with_exact_integers(pyogrio.read_dataframe(opened, fid_as_index=True, **options), reread)


@contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """pyogrio takes a path for a URL, and opens another file if it holds `!` or `;`. Such a data set is copied."""
    if vsi_path(str(path)) == str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"data{path.suffix}")
        if path.is_dir():
            shutil.copytree(path, copy)
        for part in path.parent.iterdir():
            if part.stem == path.stem and part.is_file():
                shutil.copyfile(part, copy.with_suffix(part.suffix))
        yield copy


def _choose_layer(path: Path, source: str, layer: str | None) -> str:
    layers = dict(pyogrio.list_layers(path))
    if layer is not None:
        return choose_one(list(layers), layer, source)
    choices = [name for name, geometry in layers.items() if geometry is not None] or list(layers)
    if path.suffix.lower() == ".kml":  # each folder is a layer, also one that holds only other folders
        choices = [name for name in choices if pyogrio.read_info(path, layer=name)["features"]] or choices
    return choose_one(choices, None, source)


def _shapefile_encoding(path: Path, source: str, encoding: str | None) -> str | None:
    """The encoding to force on GDAL, or None where the shapefile states its own."""
    table = sidecar(path, ".dbf")
    if table is None or sidecar(path, ".shx") is None:
        raise InputError(f"{source} lacks its .dbf or .shx file. Keep all parts of a shapefile in one folder.")
    if encoding is not None:
        return check_encoding(encoding)
    if sidecar(path, ".cpg"):
        return None
    content = table.read_bytes()
    if len(content) < _DBF_BLOCK or content[_DBF_LANGUAGE] not in _UNSTATED_LANGUAGES:
        return None
    records = int.from_bytes(content[_DBF_FIRST_RECORD], "little")
    starts = range(_DBF_BLOCK, records - _DBF_BLOCK + 1, _DBF_BLOCK)
    names = [content[start : start + _DBF_NAME].partition(b"\0")[0] for start in starts]
    return guess_encoding(b" ".join([*names, content[records:]]), source)


def read_parquet(path: Path, source: str) -> pd.DataFrame:
    """GeoParquet, or a plain Parquet table."""
    import pyarrow
    import pyarrow.parquet

    try:
        spatial = b"geo" in (pyarrow.parquet.read_schema(path).metadata or {})
        table = gpd.read_parquet(path) if spatial else pd.read_parquet(path)
        return with_exact_integers(table, lambda names: pyarrow.parquet.read_table(path, columns=names))
    except (pyarrow.ArrowException, json.JSONDecodeError, ValueError, OSError) as error:
        raise InputError(f"{source} is damaged or not a Parquet file ({error}). Export it again.") from error
