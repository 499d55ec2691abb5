"""A file, as people have it, to a GeoDataFrame."""

import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import geopandas as gpd
import pandas as pd

from cfgeo._geo.crs import parse_crs
from cfgeo._io.read.location import Locator, fold, missing_crs, tidy, with_geometry
from cfgeo._io.read.table import read_delimited, read_workbook
from cfgeo._io.read.values import typed_columns
from cfgeo._io.read.vector import choose_one, read_layer, read_parquet, sidecar
from cfgeo.errors import InputError, some, warn

MAX_UNZIPPED_BYTES = 4 * 2**30

_DELIMITED = (".csv", ".tsv", ".txt")
_WORKBOOKS = (".xlsx", ".xlsm")
_PARQUET = (".parquet", ".geoparquet")
_VECTOR = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gdb")

_Table = TypeVar("_Table", bound=pd.DataFrame)


@dataclass(frozen=True)
class _Request:
    source: str  # the file's name in messages
    layer: str | None
    sheet: str | None
    encoding: str | None
    decimal: str | None
    locator: Locator


def read(
    path: str | os.PathLike[str],
    *,
    layer: str | None = None,
    sheet: str | None = None,
    crs: Any = None,
    x: str | None = None,
    y: str | None = None,
    wkt: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> gpd.GeoDataFrame:
    """Read a GeoPackage, shapefile (zipped or not), GeoJSON, GeoParquet, CSV or xlsx file.

    In a CSV file or workbook, the delimiter, the header row, the decimal mark and the location columns are worked
    out from the contents. Where the file can be read in two ways, the error names the keyword that settles it.

    Args:
        path: A local file.
        layer: The layer of a GeoPackage, or the file in a zip archive, if there are several.
        sheet: The sheet of a workbook, if several hold data.
        crs: The CRS that the coordinates are in, such as `"EPSG:27700"`. It is needed unless the file states one
            or has columns named for longitude and latitude. Nothing is reprojected.
        x: The column of eastings or longitudes, if it has an unusual name.
        y: The column of northings or latitudes.
        wkt: A column of WKT geometry, instead of `x` and `y`.
        encoding: Of a text file or shapefile, such as `"cp932"`.
        decimal: `"."` or `","`, for a table in which `1,234` could mean either.

    Returns:
        Every row of the file, in order. A row without a location has a missing geometry.

    Example:
        `cfgeo.read("survey.csv", x="E", y="N", crs="EPSG:27700")`
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    if (x is None) != (y is None) or (x is not None and (wkt is not None or x == y)):
        raise InputError("Name either two different columns as x and y, or one as wkt.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    file = Path(path).expanduser()
    locator = Locator(x, y, wkt, None if crs is None else parse_crs(crs))
    request = _Request(file.name, layer, sheet, encoding, decimal, locator)
    try:
        _check_file(file)
        return _read_archive(file, request) if file.suffix.lower() == ".zip" else _read_file(file, request)
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror or error}.") from error


def as_geodataframe(data: Any, **options: Any) -> gpd.GeoDataFrame:
    """`data` itself if it is a GeoDataFrame, or the file at that path, read with the keywords of `read`."""
    if isinstance(data, gpd.GeoDataFrame):
        if data.active_geometry_name not in data.columns:
            raise InputError("The GeoDataFrame has no active geometry column. Choose one with set_geometry().")
        return data
    if isinstance(data, gpd.GeoSeries):
        return gpd.GeoDataFrame(geometry=data)
    if isinstance(data, str | os.PathLike):
        return read(data, **options)
    raise InputError(
        f"Expected a GeoDataFrame or the path of a file, not {type(data).__name__}. Give a plain table its geometry "
        "with geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.x, table.y), crs=...)."
    )


def match_columns(table: _Table, wanted: Iterable[str]) -> _Table:
    """Rename the columns that differ from a wanted name only in letter case or spacing. Exact matches come first.

    Examples:
        >>> match_columns(pd.DataFrame(columns=["CASES", "Pop "]), ["cases", "pop", "com"]).columns.tolist()
        ['cases', 'pop']
    """
    names = list(wanted)
    spare = [column for column in table.columns if column not in names]
    renames = {}
    for name in (name for name in names if name not in table.columns):
        matches = [column for column in spare if fold(column) == fold(name)]
        if len(matches) > 1:
            raise InputError(f"{name!r} could mean any of the columns {some(matches)}. Spell it as the file does.")
        renames.update(dict.fromkeys(matches, name))
    return table.rename(columns=renames) if renames else table


def _check_file(file: Path) -> None:
    if not file.exists():
        raise InputError(f"There is no file {file}. Check the path; only local files are read.")
    if file.suffix.lower() not in (*_DELIMITED, *_WORKBOOKS, *_PARQUET, *_VECTOR, ".zip"):
        kind = "a folder" if file.is_dir() else "not a kind of file that cfgeo reads"
        raise InputError(f"{file} is {kind}. Give a .gpkg, .shp, .zip, .geojson, .parquet, .csv or .xlsx file.")
    if file.is_file() and file.stat().st_size == 0:
        raise InputError(f"{file} is empty.")


def _read_file(file: Path, request: _Request) -> gpd.GeoDataFrame:
    suffix, source, locator = file.suffix.lower(), request.source, request.locator
    if request.sheet is not None and suffix not in _WORKBOOKS:
        raise InputError(f"{source} is not a workbook, so it has no sheet {request.sheet!r}. Leave the sheet out.")
    if request.layer is not None and (suffix not in _VECTOR or suffix.endswith("json")):
        raise InputError(f"{source} does not have layers, so it has no {request.layer!r}. Leave the layer out.")
    if suffix in _PARQUET:
        return _located(read_parquet(file, source), request)
    if suffix in _VECTOR:
        return _located(read_layer(file, source, request.layer, request.encoding), request)
    if locator.crs is None and (projection := sidecar(file, ".prj")):
        locator = replace(locator, crs=parse_crs(projection.read_text("utf-8-sig", "replace")))
    if suffix in _WORKBOOKS:
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(file) as archive:  # damage is reported below
            _check_unzipped(archive.infolist(), f"{source} is too large for a workbook. Save it as CSV")
        cells, location = read_workbook(file, source, locator, request.sheet)
    else:
        cells, location = read_delimited(file, source, locator, request.encoding)
    table = typed_columns(cells, request.decimal, location if len(location) == 2 else ())
    return with_geometry(table, location, locator.crs, source)


def _located(table: pd.DataFrame, request: _Request) -> gpd.GeoDataFrame:
    """A table that came with types, with tidy headers, geometry and a CRS."""
    source, locator = request.source, request.locator
    if len(table) == 0:
        raise InputError(f"{source} has no rows.")
    if len({tidy(name) for name in table.columns}) == table.shape[1]:
        table = table.rename(columns=tidy)
    if isinstance(table, gpd.GeoDataFrame) and (locator.x or locator.wkt):
        table = pd.DataFrame(table.drop(columns=table.active_geometry_name))
    if not isinstance(table, gpd.GeoDataFrame):
        if not (location := locator.find(table.columns)):
            raise locator.not_found(table.columns, source)
        return with_geometry(table.set_axis(range(1, len(table) + 1)), location, locator.crs, source)
    if locator.crs is None:
        if table.crs is None:
            raise missing_crs(source)
        return table
    if table.crs is not None and not table.crs.equals(locator.crs, ignore_axis_order=True):
        warn(f"{source} says that it is in {table.crs.name}. Its coordinates were taken as {locator.crs.name} instead.")
    return table.set_crs(locator.crs, allow_override=True)


def _read_archive(file: Path, request: _Request) -> gpd.GeoDataFrame:
    """Copy one data set out of a zip archive, under a name of our own, and read that."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(file) as archive:
                members = {_member_path(member): member for member in archive.infolist() if not member.is_dir()}
                chosen, layer = _choose_member(list(members), request)
                parts = {path: member for path, member in members.items() if path.with_suffix(chosen.suffix) == chosen}
                _check_unzipped(parts.values(), f"{file.name} is too large. Unzip it yourself")
                for path, member in parts.items():
                    if path.suffix[1:].isalnum():
                        with (
                            archive.open(member) as packed,
                            Path(folder, f"data{path.suffix.lower()}").open("wb") as out,
                        ):
                            shutil.copyfileobj(packed, out)
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
            raise InputError(f"{file.name} is damaged, locked or not a zip archive ({error}).") from error
        inner = replace(request, source=f"{chosen.name} in {file.name}", layer=layer)
        return _read_file(Path(folder, f"data{chosen.suffix.lower()}"), inner)


def _check_unzipped(members: Iterable[zipfile.ZipInfo], refusal: str) -> None:
    if sum(member.file_size for member in members) > MAX_UNZIPPED_BYTES:
        raise InputError(f"{refusal}: it unpacks to over {MAX_UNZIPPED_BYTES >> 30} GB.")


def _member_path(member: zipfile.ZipInfo) -> PurePosixPath:
    return PurePosixPath(member.filename.replace("\\", "/"))


def _choose_member(paths: list[PurePosixPath], request: _Request) -> tuple[PurePosixPath, str | None]:
    """The file to read, and the layer to look for in it. Tables count only where there is no spatial file."""
    paths = [path for path in paths if not path.name.startswith(".")]  # macOS adds "._" twins
    for suffixes in ((".shp",), (".gpkg", ".geojson", ".fgb", *_PARQUET), (".csv", ".tsv", *_WORKBOOKS)):
        if found := [path for path in paths if path.suffix.lower() in suffixes]:
            break
    if len(found) == 1 and found[0].suffix.lower() == ".gpkg":
        return found[0], request.layer
    unique = len({path.stem for path in found}) == len(found)
    names = {path.stem if unique else str(path): path for path in found}
    return names[choose_one(list(names), request.layer, request.source)], None
