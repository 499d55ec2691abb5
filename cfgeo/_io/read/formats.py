"""The kinds of file that are read, by the ending of their names."""

from pathlib import Path

DELIMITED = (".csv", ".tsv", ".txt")
WORKBOOKS = (".xlsx", ".xlsm")
PARQUET = (".parquet", ".geoparquet")
JSON = (".geojson", ".json")
LAYERED = (".gpkg", ".gdb", ".kml")  # one data set may hold several layers
VECTOR = (*LAYERED, *JSON, ".shp", ".fgb")
ZIPS = (".zip", ".kmz")
GZIP = ".gz"
READABLE = (*DELIMITED, *WORKBOOKS, *PARQUET, *VECTOR, *ZIPS, GZIP)


def sidecar(path: Path, suffix: str) -> Path | None:
    """The file beside `path` with this ending, in either letter case."""
    return next((file for ending in (suffix, suffix.upper()) if (file := path.with_suffix(ending)).is_file()), None)
