"""Files that hold their own geometry: GeoPackage, shapefile, GeoJSON, GeoParquet and their kin."""

import json
import re
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio

from cfgeo._io.read.text import check_encoding, decode, guess_encoding
from cfgeo.errors import InputError, some

# dBASE language drivers that say nothing: none, and the "ANSI" that programs write whatever the code page.
_UNSTATED_LANGUAGES = (0x00, 0x57)


def read_layer(path: Path, source: str, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """One layer, through GDAL. A layer without geometry gives a plain table."""
    opened: Path | bytes = path
    if path.suffix.lower() == ".shp":
        encoding = _shapefile_encoding(path, source, encoding)
    elif path.suffix.lower() in (".geojson", ".json"):
        opened, encoding = decode(path.read_bytes(), encoding, source).encode(), None
    try:
        name = _choose_layer(opened, source, layer) if isinstance(opened, Path) else None
        return pyogrio.read_dataframe(opened, layer=name, encoding=encoding)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError) as error:
        reason = re.sub(r"'/vsimem/\S+'|[.;]* It might help.*", "", str(error), flags=re.DOTALL).strip()
        raise InputError(f"{source} is damaged or not what its name says ({reason}). Export it again.") from error


def _choose_layer(path: Path, source: str, layer: str | None) -> str:
    layers = dict(pyogrio.list_layers(path))
    if layer is None:
        choices = [name for name, geometry in layers.items() if geometry is not None] or list(layers)
        return choose_one(choices, None, source)
    return choose_one(list(layers), layer, source)


def choose_one(layers: list[str], wanted: str | None, source: str) -> str:
    """The layer asked for, or the only one."""
    if not layers:
        raise InputError(f"{source} holds no vector layer or table.")
    if wanted is None and len(layers) > 1:
        raise InputError(f"{source} has several layers: {some(layers, 12)}. Choose with cfgeo.read(..., layer=NAME).")
    if wanted is not None and wanted not in layers:
        raise InputError(f"{source} has no layer {wanted!r}. Its layers are: {some(layers, 12)}.")
    return wanted or layers[0]


def sidecar(path: Path, suffix: str) -> Path | None:
    """The file beside `path` with this ending, in either letter case."""
    return next((file for ending in (suffix, suffix.upper()) if (file := path.with_suffix(ending)).is_file()), None)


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
    if len(content) < 32 or content[29] not in _UNSTATED_LANGUAGES:
        return None
    records = int.from_bytes(content[8:10], "little")
    names = [content[start : start + 11].partition(b"\0")[0] for start in range(32, records - 31, 32)]
    return guess_encoding(b" ".join([*names, content[records:]]), source)


def read_parquet(path: Path, source: str) -> pd.DataFrame:
    """GeoParquet, or a plain Parquet table."""
    import pyarrow
    import pyarrow.parquet

    try:
        spatial = b"geo" in (pyarrow.parquet.read_schema(path).metadata or {})
        return gpd.read_parquet(path) if spatial else pd.read_parquet(path)
    except (pyarrow.ArrowException, json.JSONDecodeError, ValueError, OSError) as error:
        raise InputError(f"{source} is damaged or not a Parquet file ({error}). Export it again.") from error
