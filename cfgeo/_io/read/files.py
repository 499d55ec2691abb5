"""A file, as people have it, to a GeoDataFrame."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd

from cfgeo._geo.crs import check_defined, is_undefined, parse_crs
from cfgeo._io.read import formats
from cfgeo._io.read.archives import Source, unpacked
from cfgeo._io.read.contradictions import warn_if_contradicted
from cfgeo._io.read.delimited import read_delimited
from cfgeo._io.read.kml import tidy_kml
from cfgeo._io.read.location import Locator, fold, missing_crs, tidy, with_geometry
from cfgeo._io.read.values import typed_columns
from cfgeo._io.read.workbooks import read_workbook
from cfgeo.errors import InputError, either, read_option, rows_from_file, some, warn

_Table = TypeVar("_Table", bound=pd.DataFrame)


@dataclass(frozen=True)
class Numbered:
    """The table of a file, and the number that each of its rows has there."""

    table: Any
    source: str
    numbers: np.ndarray

    def naming_rows(self) -> AbstractContextManager[None]:
        """A block in which messages name the table's rows as the file does."""
        if not self.table.index.is_unique:  # Parquet keeps any index
            return nullcontext()
        return rows_from_file(self.source, pd.Series(self.numbers, self.table.index))


@dataclass(frozen=True)
class _Request:
    sheet: str | None
    encoding: str | None
    decimal: str | None
    locator: Locator
    keys: Sequence[str]  # columns that will be needed, although they may be mere row numbers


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
    """Read a GeoPackage, geodatabase, shapefile, GeoJSON, KML, GeoParquet, CSV or xlsx file, zipped or not.

    In a CSV file or workbook, the delimiter, the header row, the decimal mark and the location columns are worked
    out from the contents. Where the file can be read in two ways, the error names the keyword that settles it.

    Args:
        path: A local file.
        layer: The layer, or the file in a zip archive, if there are several. `"FILE/LAYER"` names both.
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

    Raises:
        InputError: If the file is missing, damaged or of another kind; if it has no rows, location or CRS; or if it can
            be read in several ways, as with several layers or an unknown encoding.

    Example:
        `cfgeo.read("survey.csv", x="E", y="N", crs="EPSG:27700")`
    """
    file = read_numbered(path, layer=layer, sheet=sheet, crs=crs, x=x, y=y, wkt=wkt, encoding=encoding, decimal=decimal)
    check_defined(file.table.geometry)
    with file.naming_rows():
        warn_if_contradicted(file.table)
    return file.table


def read_numbered(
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
    keys: Sequence[str] = (),
) -> Numbered:
    """As `read`, with the numbers of the rows, and without the checks of places that a fit makes anyway."""
    if (x is None) != (y is None) or (x is not None and (wkt is not None or x == y)):
        pair = either("x and y", read_option(x="COLUMN", y="COLUMN"))
        one = either("wkt", read_option(wkt="COLUMN"))
        raise InputError("Name either two different columns as " + pair + ", or one as " + one + ".")
    request = _Request(sheet, encoding, decimal, Locator(x, y, wkt, None if crs is None else parse_crs(crs)), keys)
    with _opened(path, layer, request) as source:
        if source.suffix in (*formats.PARQUET, *formats.VECTOR):
            return _located(_read_typed(source, request), source.name, request.locator)
        crs = request.locator.crs
        if crs is None and (projection := formats.sidecar(source.path, ".prj")):
            crs = parse_crs(projection.read_text("utf-8-sig", "replace"))
        table, location = _read_cells(source, replace(request, locator=replace(request.locator, crs=crs)))
        return _numbered(with_geometry(table, location, crs, source.name), source.name)


def read_keyed(
    path: str | os.PathLike[str], keys: Sequence[str], sheet: str | None, encoding: str | None, decimal: str | None
) -> Numbered:
    """A table whose rows are known by the codes in the columns `keys`, and need no location."""
    request = _Request(sheet, encoding, decimal, Locator(keys=tuple(keys)), keys)
    with _opened(path, None, request) as source:
        if source.suffix in (*formats.PARQUET, *formats.VECTOR):
            return _numbered(_from_one(_read_typed(source, request)), source.name)
        return _numbered(_read_cells(source, request)[0], source.name)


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
        "with geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.x, table.y), crs=...), "
        "or from area codes with cfgeo.join(table, boundaries, on=...)."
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


@contextmanager
def _opened(path: Any, layer: str | None, request: _Request) -> Iterator[Source]:
    """The data set at `path`, out of any archive, once the request is known to suit it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    if request.decimal not in (None, ".", ","):
        raise InputError(either("decimal", "The decimal mark") + f" must be '.' or ',', not {request.decimal!r}.")
    file = Path(path).expanduser()
    try:
        _check_file(file, str(file))
        with unpacked(Source(file, file.name, layer), tables_first=bool(request.locator.keys)) as source:
            _check_file(source.path, source.name)
            _check_choices(source, request.sheet)
            yield source
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror or error}.") from error


def _check_file(file: Path, name: str) -> None:
    if not file.exists():
        raise InputError(f"There is no file {name}. Check the path; only local files are read.")
    if file.suffix.lower() not in formats.READABLE:
        kind = "a folder" if file.is_dir() else "not a kind of file that cfgeo reads"
        raise InputError(f"{name} is {kind}. Give a .gpkg, .shp, .geojson, .kml, .parquet, .csv, .xlsx or .zip file.")
    if file.is_file() and file.stat().st_size == 0:
        raise InputError(f"{name} is empty.")


def _check_choices(source: Source, sheet: str | None) -> None:
    if sheet is not None and source.suffix not in formats.WORKBOOKS:
        raise InputError(f"{source.name} is not a workbook, so it has no sheet {sheet!r}. Leave the sheet out.")
    if source.layer is not None and (source.suffix not in formats.VECTOR or source.suffix in formats.JSON):
        raise InputError(f"{source.name} does not have layers, so it has no {source.layer!r}. Leave the layer out.")


def _read_cells(source: Source, request: _Request) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table of a text file or workbook, indexed by row number, and the columns that say where its rows are."""
    locator = request.locator
    if source.suffix in formats.WORKBOOKS:
        cells, location = read_workbook(source.path, source.name, locator, request.sheet)
    else:
        cells, location = read_delimited(source.path, source.name, locator, request.encoding)
    if locator.keys:
        return typed_columns(cells, request.decimal, (), location), location
    return typed_columns(cells, request.decimal, location if len(location) == 2 else ()), location


def _read_typed(source: Source, request: _Request) -> pd.DataFrame:
    """The table of a file whose columns have types, with tidy headers."""
    from cfgeo._io.read.vector import read_layer, read_parquet  # GDAL is large, and a table in memory needs none of it

    if source.suffix in formats.PARQUET:
        table = read_parquet(source.path, source.name)
    else:
        table = read_layer(source.path, source.name, source.layer, request.encoding, request.keys)
    if len(table) == 0:
        raise InputError(f"{source.name} has no rows.")
    if source.suffix == ".kml":
        table = tidy_kml(table, source.path, source.name, request.decimal)
    return table.rename(columns=tidy) if len({tidy(name) for name in table.columns}) == table.shape[1] else table


def _located(table: pd.DataFrame, source: str, locator: Locator) -> Numbered:
    """A table that came with types, with geometry and a CRS."""
    if isinstance(table, gpd.GeoDataFrame) and (locator.x or locator.wkt):
        table = pd.DataFrame(table.drop(columns=table.active_geometry_name))
    if not isinstance(table, gpd.GeoDataFrame):
        if not (location := locator.find(table.columns)):
            raise locator.not_found(table.columns, source)
        return _numbered(with_geometry(_from_one(table), location, locator.crs, source), source)
    stated = table.crs
    if locator.crs is not None:
        if stated is not None and not is_undefined(stated) and not stated.equals(locator.crs, ignore_axis_order=True):
            warn(
                f"{source} says that it is in {stated.name}. Its coordinates were taken as {locator.crs.name} instead."
            )
        table = table.set_crs(locator.crs, allow_override=True)
    elif stated is None:
        raise missing_crs(source)
    return Numbered(table, source, np.arange(1, len(table) + 1))


def _from_one(table: pd.DataFrame) -> pd.DataFrame:
    """Indexed by row number. An index that Parquet has kept is a key, so it becomes a column."""
    keys = [name for name in table.index.names if name is not None and name not in table.columns]
    if table.index.names == [None] and table.index.dtype.kind != "i" and "index" not in table.columns:
        return _from_one(table.reset_index())
    return (table.reset_index(keys) if keys else table).set_axis(range(1, len(table) + 1))


def _numbered(table: pd.DataFrame, source: str) -> Numbered:
    return Numbered(table.reset_index(drop=True), source, table.index.to_numpy())
