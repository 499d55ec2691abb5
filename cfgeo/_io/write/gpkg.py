"""Write styled layers into a new or an existing GeoPackage."""

import os
import sqlite3
import string
from collections.abc import Collection, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from shapely import GeometryType

from cfgeo._io.atomic import PathLike, atomic_write, destination
from cfgeo._io.write import gpkg_crs, qml
from cfgeo._io.write.frames import feature_range
from cfgeo._io.write.plain_paths import plain_path, suits_pyogrio
from cfgeo._io.write.styles import Style, choose_style, main_layer
from cfgeo.errors import CfgeoError, InputError, either, some, warn

MAX_COLUMNS = 1_990  # SQLite's limit is 2,000

_OLDEST_COMMON = {"VERSION": "1.2"}  # older QGIS warns about 1.4
_APPLICATION_IDS = (b"GPKG", b"GP10", b"GP11")
_STYLE_TABLE = """CREATE TABLE layer_styles (
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, f_table_catalog TEXT(256), f_table_schema TEXT(256),
    f_table_name TEXT(256), f_geometry_column TEXT(256), styleName TEXT(30), styleQML TEXT, styleSLD TEXT,
    useAsDefault BOOLEAN, description TEXT, owner TEXT(30), ui TEXT(30), update_time DATETIME)"""
_OWNER = "cfgeo"
_APPLICATION_ID = slice(68, 72)  # its bytes in SQLite's header
_SINGLE_AND_MULTI = (  # a layer holds one type, so these mixtures are written as the second
    {GeometryType.POINT, GeometryType.MULTIPOINT},
    {GeometryType.LINESTRING, GeometryType.MULTILINESTRING},
    {GeometryType.POLYGON, GeometryType.MULTIPOLYGON},
)


def write_gpkg(
    path: PathLike,
    layer: str,
    features: GeoDataFrame,
    styled: Collection[str],
    tables: Mapping[str, pd.DataFrame],
    metadata: Mapping[str, str],
) -> dict[str, Style]:
    """Write features, with a style for each of the `styled` columns, and plain tables. Other layers are kept.

    Returns the styles.
    """
    check_target(path, layer)
    styles = {column: choose_style(column, features[column].to_numpy(float)) for column in styled}
    with atomic_write(path) as temporary:
        fill(temporary, destination(path), layer, features, styles, tables, metadata)
    return styles


def check_target(path: PathLike, layer: str) -> None:
    """Refuse what cannot be written, before any work is done."""
    if not isinstance(layer, str) or not layer.strip() or "|" in layer or not layer.isprintable():
        raise InputError(f"A layer name must be printable text without '|', which QGIS cannot open; not {layer!r}.")
    if layer[0] in string.punctuation.replace("_", ""):
        raise InputError(f"GDAL does not allow a layer name to start with {layer[0]!r}. Start it with a letter.")
    if layer.lower().startswith(("gpkg", "sqlite_", "rtree_")) or layer.lower() == "layer_styles":
        raise InputError(f"The layer name {layer!r} is reserved in a GeoPackage. Choose another.")
    target = destination(path)
    if Path(path).suffix.lower() != ".gpkg":
        raise InputError(f"The name of a GeoPackage must end in .gpkg, and {Path(path).name!r} does not.")
    if _holds_data(target):
        with target.open("rb") as file:
            header = file.read(_APPLICATION_ID.stop)
        if not header.startswith(b"SQLite format 3\0") or header[_APPLICATION_ID] not in _APPLICATION_IDS:
            raise InputError(f"{path} exists and is not a GeoPackage. Remove it, or choose another name.")


def fill(
    temporary: Path,
    existing: Path,
    layer: str,
    features: GeoDataFrame | None,
    styles: Mapping[str, Style],
    tables: Mapping[str, pd.DataFrame],
    metadata: Mapping[str, str],
) -> None:
    """Make at `temporary` what is to replace `existing`."""
    import pyogrio

    try:
        if _holds_data(existing):
            _copy(existing, temporary, [layer, *tables])
        _refuse_if_open(existing)
        with plain_path(temporary, suits_pyogrio) as path:
            if features is not None:
                geometry_column = _write_features(path, layer, features, metadata)
                _write_styles(
                    path, layer, geometry_column, renderers(features, styles), feature_range(features, metadata)
                )
            for name, table in tables.items():
                pyogrio.write_dataframe(table, path, name, "GPKG", dataset_options=_OLDEST_COMMON)
    except (sqlite3.Error, pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise CfgeoError(f"Writing {existing.name} failed ({error}). Any older file is unchanged.") from error


def renderers(features: GeoDataFrame, styles: Mapping[str, Style]) -> dict[str, Element]:
    """A QGIS renderer for each styled column."""
    dimension = max(int(shapely.get_dimensions(np.asarray(features.geometry.array)).max(initial=0)), 0)
    dimension = dimension if len(features) else 2
    return {
        column: qml.vector_renderer(style, column, dimension, len(features), features[column].hasnans)
        for column, style in styles.items()
    }


def table_names(layer: str, default_layer: str, tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Tables take a chosen layer name as a prefix, so that several models can share a file."""
    return {name if layer == default_layer else f"{layer}_{name}": table for name, table in tables.items()}


def side_by_side(data: GeoDataFrame, results: pd.DataFrame) -> GeoDataFrame:
    """The input's index, columns and geometry with the results, by position, under names that SQLite tells apart."""
    geometry = data.active_geometry_name
    plain = isinstance(data.index, pd.RangeIndex) and data.index.equals(pd.RangeIndex(len(data)))
    levels = [] if plain and data.index.name is None else range(data.index.nlevels)
    given = [(data.index.names[k] or "index", pd.Series(data.index.get_level_values(k))) for k in levels]
    given += [(name, column.reset_index(drop=True)) for name, column in data.items() if name != geometry]
    if len(given) + results.shape[1] > MAX_COLUMNS:
        raise InputError(f"A GeoPackage layer holds at most {MAX_COLUMNS:,} columns. Fit to a table with fewer.")
    columns: dict[str, pd.Series] = {}
    renamed = []
    for label, column in given:
        name = str(label)
        if not name or name.lower() in {taken.lower() for taken in (*results.columns, *columns)}:
            name = free_name(f"{name}_input", [*results.columns, *columns, *(str(other) for other, _ in given)])
            renamed.append(f"{label!r} as {name!r}")
        columns[name] = _storable(column)
    if renamed:
        warn(f"Column names in a GeoPackage must differ by more than letter case. Writing {some(renamed)}.")
    columns |= {name: column.reset_index(drop=True) for name, column in results.items()}
    return with_geometry(columns, data.geometry.array, data.crs)


def with_geometry(columns: Mapping[str, object], geometry: object, crs: object) -> GeoDataFrame:
    """A GeoDataFrame whose geometry does not take the place of a column called `geometry`."""
    name = free_name("geometry", columns)
    return GeoDataFrame({**columns, name: geometry}, geometry=name, crs=crs)


def _storable(column: pd.Series) -> pd.Series:
    """Types that a GeoPackage lacks become text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if column.dtype.name == "geometry":
        return pd.Series(shapely.to_wkt(np.asarray(column.array), rounding_precision=-1))
    if column.dtype.kind in "mc" or isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return column.astype(str).where(column.notna())
    return column.astype(np.float32) if column.dtype == np.float16 else column


def free_name(name: str, taken: Iterable[str]) -> str:
    """`name`, with a number added if it is taken in any letter case."""
    lowered = {other.lower() for other in taken}
    candidates = (name, *(f"{name}_{number}" for number in range(1, len(lowered) + 2)))
    return next(candidate for candidate in candidates if candidate.lower() not in lowered)


def layer_names(path: Path) -> list[str]:
    """The layers and tables of a GeoPackage that is whole and not in use."""
    with closing(sqlite3.connect(path)) as database:
        return [name for (name,) in database.execute("SELECT table_name FROM gpkg_contents")]


def _holds_data(path: Path) -> bool:
    return os.path.exists(path) and path.stat().st_size > 0


def _copy(existing: Path, temporary: Path, replaced: list[str]) -> None:
    with closing(sqlite3.connect(existing)) as source, closing(sqlite3.connect(temporary)) as target:
        source.execute("SELECT count(*) FROM gpkg_contents")  # fails on a lock, where backup() would wait for ever
        source.backup(target)
        target.execute("PRAGMA journal_mode = DELETE")
        kinds = dict(target.execute("SELECT table_name, data_type FROM gpkg_contents"))
    for name in replaced:
        for other, kind in kinds.items():
            if other.lower() == name.lower() and (other != name or kind not in ("features", "attributes")):
                cure = either("Set layer=, or choose another file.", "Choose another --out.")
                raise InputError(f"{existing.name} has a layer {other!r} that {name!r} would destroy. " + cure)


def _refuse_if_open(existing: Path) -> None:
    """Closing the last connection removes the log. One that is still there would be applied to the new file."""
    if any(_holds_data(Path(f"{existing}{ending}")) for ending in ("-wal", "-shm", "-journal")):
        raise InputError(f"{existing} is open in another program, such as QGIS. Close it there, or use another name.")


def _write_features(path: Path, layer: str, features: GeoDataFrame, metadata: Mapping[str, str]) -> str:
    """Returns the name of the geometry column. That and the key get names that no attribute has."""
    import pyogrio

    options = {"FID": free_name("fid", features.columns), "GEOMETRY_NAME": free_name("geom", features.columns)}
    shapes = np.array(features.geometry.array)
    if (rings := shapely.get_type_id(shapes) == shapely.GeometryType.LINEARRING).any():  # they crash pyogrio
        shapes[rings] = shapely.from_wkb(shapely.to_wkb(shapes[rings]))
        features = features.assign(**{features.active_geometry_name: GeoSeries(shapes, features.index, features.crs)})
    kinds = set(np.unique(shapely.get_type_id(shapes))) - {GeometryType.MISSING}
    described, file_options = gpkg_crs.for_writing(features, path.with_name(f"trial-{path.name}"))
    pyogrio.write_dataframe(
        described,
        path,
        layer,
        "GPKG",
        promote_to_multi=kinds in _SINGLE_AND_MULTI,
        geometry_type=None if kinds else "Polygon",
        layer_metadata=dict(metadata) or None,
        dataset_options=_OLDEST_COMMON | file_options,
        layer_options=options,
    )
    gpkg_crs.check_written(path, layer, features)
    return options["GEOMETRY_NAME"]


def _write_styles(
    path: Path, layer: str, geometry_column: str, by_column: Mapping[str, Element], temporal: Element | None
) -> None:
    """Replace our own styles of this layer. Rewriting the table, as GDAL would, erases everyone else's."""
    default = main_layer(list(by_column))
    with closing(sqlite3.connect(path)) as database, database:
        if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'layer_styles'").fetchone():
            database.execute(_STYLE_TABLE)
            database.execute(
                "INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id) "
                "VALUES ('layer_styles', 'attributes', 'layer_styles', 0)"
            )
        present = {row[1].lower() for row in database.execute("PRAGMA table_info(layer_styles)")}
        for column in ("f_table_catalog", "f_table_schema", "styleName", "description", "owner", "update_time"):
            if column.lower() not in present:  # tables made by scripts often have the bare minimum
                database.execute(f"ALTER TABLE layer_styles ADD COLUMN {column} TEXT")
        database.execute("DELETE FROM layer_styles WHERE f_table_name = ? AND owner = ?", (layer, _OWNER))
        database.execute("UPDATE layer_styles SET useAsDefault = 0 WHERE f_table_name = ?", (layer,))
        database.executemany(
            "INSERT INTO layer_styles (f_table_catalog, f_table_schema, f_table_name, f_geometry_column, styleName, "
            "styleQML, useAsDefault, description, owner, update_time) "
            "VALUES ('', '', ?, ?, ?, ?, ?, '', ?, strftime('%Y-%m-%dT%H:%M:%fZ', 'now'))",
            [
                (layer, geometry_column, column, qml.style_file(renderer, temporal), column == default, _OWNER)
                for column, renderer in by_column.items()
            ],
        )
