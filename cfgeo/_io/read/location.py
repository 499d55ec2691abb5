"""Finding the columns of a table that say where its rows are, and making geometry of them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from cfgeo._geo.crs import parse_crs
from cfgeo.errors import LONG_LIST, InputError, either, name_file_rows, read_option, some

# Names are compared in lower case, without punctuation, spaces or a unit in brackets.
_WKT = ("wkt", "geometry", "geom", "thegeom", "wktgeom", "geomwkt", "geometrywkt", "wktgeometry")
_DEGREES = (
    (
        "longitude",
        "lon",
        "long",
        "lng",
        "decimallongitude",
        "londd",
        "longdd",
        "longitud",
        "längengrad",
        "経度",
        "经度",
    ),
    ("latitude", "lat", "decimallatitude", "latdd", "latitud", "breitengrad", "緯度", "纬度"),
)
_GRIDS = (
    (
        ("easting", "eastings", "east", "utme", "utmx", "rechtswert"),
        ("northing", "northings", "north", "utmn", "utmy", "hochwert"),
    ),
    (
        ("xcoord", "xcoordinate", "coordx", "pointx", "coordsx1"),
        ("ycoord", "ycoordinate", "coordy", "pointy", "coordsx2"),
    ),
    (("x",), ("y",)),
)
_LONGITUDES = (-180, 360)  # both conventions
_MAX_LATITUDE = 90
_SHOWN = 40  # characters of a header or cell in a message
_NAME_COLUMNS = read_option(x="COLUMN", y="COLUMN") + " or " + read_option(wkt="COLUMN")
_JOIN = "If its rows are areas known by a code, join it to their boundaries with " + either(
    "cfgeo.join(table, boundaries, on=COLUMN)", "--boundaries FILE --on COLUMN"
)


def tidy(name: object) -> str:
    """A header without stray spaces, line breaks or invisible characters."""
    return unicodedata.normalize("NFC", " ".join(re.sub("[\ufeff\u200b]", "", str(name)).split()))


def fold(name: object) -> str:
    """What two headers share if they differ only in letter case, width or spacing."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def _bare(name: object) -> str:
    return re.sub(r"[(\[].*[)\]]|[\W_]", "", fold(name))


def degree_columns(header: Iterable[object]) -> tuple[str, ...]:
    """The columns of longitude and latitude, if there is just one of each."""
    names = [name for name in header if isinstance(name, str)]
    matches = [[name for name in names if _bare(name) in usual] for usual in _DEGREES]
    return tuple(found[0] for found in matches) if all(len(found) == 1 for found in matches) else ()


def are_degrees(xy: np.ndarray) -> np.ndarray:
    """Which pairs can be a longitude and a latitude."""
    return (xy[:, 0] >= _LONGITUDES[0]) & (xy[:, 0] <= _LONGITUDES[1]) & (np.abs(xy[:, 1]) <= _MAX_LATITUDE)


@dataclass(frozen=True)
class Locator:
    """What the caller said about the location columns. The usual names stand in for what was not said."""

    x: str | None = None
    y: str | None = None
    wkt: str | None = None
    crs: pyproj.CRS | None = None
    keys: tuple[str, ...] = ()  # the columns of an area code, which stand in for all the others

    @property
    def asked(self) -> list[str]:
        return [name for name in (self.x, self.y, self.wkt, *self.keys) if name is not None]

    def find(self, header: Iterable[str]) -> tuple[str, ...]:
        """The WKT column, or the x and y columns, or nothing."""
        names = list(header)
        if asked := self.asked:
            folded = {fold(name): name for name in names}
            found = tuple(name if name in names else folded.get(fold(name), "") for name in asked)
            return found if all(found) else ()
        projected = self.crs is not None and not self.crs.is_geographic
        for kind in ((_WKT,), *((*_GRIDS, _DEGREES) if projected else (_DEGREES, *_GRIDS))):
            matches = [[name for name in names if _bare(name) in usual] for usual in kind]
            if all(matches):
                return tuple(_only(candidates) for candidates in matches)
        return ()

    def not_found(self, header: Iterable[str], source: str) -> InputError:
        asked = " and ".join(map(repr, self.asked))
        cure = "Name the column of codes as the file does" if self.keys else "Name them with " + _NAME_COLUMNS
        return InputError(
            f"{source} has no {f'header with {asked}' if asked else 'coordinate columns with the usual names'}. "
            f"Its columns seem to be: {some([name[:_SHOWN] for name in header if name], LONG_LIST) or 'none'}. "
            + (cure if asked else cure + ". " + _JOIN)
            + "."
        )


def _only(candidates: list[str]) -> str:
    if len(set(candidates)) > 1:
        raise InputError(
            f"The columns {some(candidates)} could each hold the location. Choose with " + _NAME_COLUMNS + "."
        )
    return candidates[0]


def with_geometry(
    table: pd.DataFrame, columns: tuple[str, ...], crs: pyproj.CRS | None, source: str
) -> gpd.GeoDataFrame:
    """The table with geometry from `columns`. Its index holds the numbers of the rows in the file."""
    if len(columns) == 1:
        geometry, crs = _from_wkt(table[columns[0]], crs, source)
        table = table.drop(columns=columns[0])
    else:
        geometry, crs = _from_coordinates(table[columns[0]], table[columns[1]], crs, source)
    if "geometry" in table:
        raise InputError(f"{source} has a column 'geometry' that is not its location. Rename that column.")
    return gpd.GeoDataFrame(table, geometry=gpd.GeoSeries(geometry, table.index, crs=crs))


def missing_crs(source: str) -> InputError:
    return InputError(
        f"{source} does not say which CRS its coordinates are in. Name it with "
        + read_option(crs="CODE")
        + ", such as EPSG:27700, or EPSG:4326 for longitude and latitude."
    )


def _from_coordinates(x: pd.Series, y: pd.Series, crs: pyproj.CRS | None, source: str) -> tuple[np.ndarray, pyproj.CRS]:
    try:
        xy = np.column_stack([column.to_numpy(float, na_value=np.nan) for column in (x, y)])
    except (TypeError, ValueError):
        raise InputError(f"The columns {x.name!r} and {y.name!r} of {source} must hold numbers.") from None
    located = np.isfinite(xy).all(axis=1)
    if not located.any():
        raise InputError(f"The columns {x.name!r} and {y.name!r} of {source} are empty. Save it with their values.")
    beyond = located & ~are_degrees(xy)
    named_degrees = _bare(x.name) in _DEGREES[0] and _bare(y.name) in _DEGREES[1]
    if crs is None and not named_degrees:
        raise missing_crs(source)
    if crs is not None and not crs.is_geographic:
        if named_degrees and not beyond.any():
            raise InputError(f"{source} is in longitude and latitude, not in {crs.name}. Leave the CRS out.")
    elif beyond.any():
        first = beyond.argmax()
        raise InputError(
            f"Row {x.index[first]} of {source} has {x.name} {xy[first, 0]:.10g} and {y.name} {xy[first, 1]:.10g}, "
            "which is no longitude and latitude. Correct that row, swap the columns, or name the projected CRS with "
            + read_option(crs="CODE")
            + "."
        )
    points = np.full(len(xy), None)
    points[located] = shapely.points(xy[located])
    return points, crs or pyproj.CRS(4326)


def _from_wkt(column: pd.Series, crs: pyproj.CRS | None, source: str) -> tuple[np.ndarray, pyproj.CRS]:
    text = column.astype("string")
    if text.str.startswith("SRID=").any():  # PostGIS's extended WKT
        codes = text.str.extract("^SRID=([0-9]+);")[0].dropna().unique()
        if len(codes) != 1:
            raise InputError(f"Column {column.name!r} of {source} must have one SRID, and has: {some(codes)}.")
        crs = crs or parse_crs(f"EPSG:{codes[0]}")
        text = text.str.replace("^SRID=[0-9]+;", "", regex=True)
    geometry = shapely.from_wkt(text.to_numpy(object, na_value=None), on_invalid="ignore")
    broken = text[shapely.is_missing(geometry) & text.notna().to_numpy()]
    if len(broken):
        raise InputError(
            f"Column {column.name!r} holds {broken.iloc[0][:_SHOWN]!r} in {name_file_rows(broken.index[:1], source)}, "
            "which is not whole WKT. Correct that cell, or name other columns with "
            + read_option(x="COLUMN", y="COLUMN")
            + "."
        )
    if crs is None:
        raise missing_crs(source)
    return geometry, crs
