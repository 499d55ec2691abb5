"""The table of a KML layer, without the settings that only Google Earth needs, and with its numbers as numbers."""

from pathlib import Path

import geopandas as gpd
import pandas as pd

from cfgeo._io.read.values import TEXT, Cells, typed_columns
from cfgeo.errors import warn

_DISPLAY = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon")
_OPTIONAL = ("id", "Name", "description", "Description", "timestamp", "begin", "end")  # GDAL adds them, even if empty


def tidy_kml(table: gpd.GeoDataFrame, path: Path, source: str, decimal: str | None) -> gpd.GeoDataFrame:
    """KML keeps its data as text, which is read like the cells of a CSV file."""
    import pyogrio

    if "LIBKML" not in pyogrio.list_drivers() and b"ExtendedData" in path.read_bytes():
        warn(f"The columns of {source} were not read, since this pyogrio lacks GDAL's LIBKML driver. Upgrade pyogrio.")
    empty = [name for name in _OPTIONAL if name in table and (table[name].isna() | (table[name] == "")).all()]
    table = table.drop(columns=[*_DISPLAY, *empty], errors="ignore")
    texts = [name for name in table if name not in _OPTIONAL and pd.api.types.infer_dtype(table[name]) == "string"]
    text = pd.DataFrame({name: table[name].astype(TEXT).fillna("").str.strip() for name in texts}, table.index)
    typed = typed_columns(Cells(text.set_axis(range(1, len(text) + 1)), None, ",", source), decimal, ())
    for name in texts:
        table[name] = typed[name].set_axis(table.index)
    return table
