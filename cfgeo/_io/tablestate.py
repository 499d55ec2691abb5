"""A GeoDataFrame as plain arrays and back, with its index, dtypes and geometry."""

import datetime
import decimal
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from geopandas.array import GeometryArray, from_shapely
from numpy.typing import NDArray
from pyproj import CRS

from cfgeo.errors import InputError, warn

State = dict[str, Any]

_MASKED = {
    **dict.fromkeys("iu", pd.arrays.IntegerArray),
    "f": pd.arrays.FloatingArray,
    "b": pd.arrays.BooleanArray,
}
# Python objects that JSON lacks, most specific first: the type, and how to write and read it.
_OBJECTS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "NA": (type(pd.NA), str, lambda _: pd.NA),
    "NaT": (type(pd.NaT), str, lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, str, pd.Timestamp),
    "datetime": (datetime.datetime, str, datetime.datetime.fromisoformat),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def table_to_state(table: GeoDataFrame) -> State:
    return {
        "index": _index_to_state(table.index),
        "labels": _index_to_state(table.columns),
        "columns": [_to_state(column) for _, column in table.items()],
        "attrs": _objects_to_bytes([table.attrs], "The table's attrs"),
        "geometry": list(table.columns).index(table.active_geometry_name),
    }


def table_from_state(state: State, rows: int) -> GeoDataFrame:
    """Rebuild a table that must have `rows` rows."""
    index = _index_from_state(state["index"])
    labels = _index_from_state(state["labels"])
    columns = [_from_state(column) for column in state["columns"]]
    if {len(index), *map(len, columns)} != {rows} or not isinstance(columns[state["geometry"]], GeometryArray):
        raise ValueError("the training table is incomplete")
    table = pd.DataFrame({i: pd.Series(column, dtype=column.dtype) for i, column in enumerate(columns)}, copy=False)
    table.index = index
    table.columns = labels
    table = GeoDataFrame(table, geometry=labels[state["geometry"]])
    table.attrs = dict(_objects_from_bytes(state["attrs"])[0])
    return table


def _index_to_state(index: pd.Index) -> State:
    names = _objects_to_bytes(list(index.names), "The name of the index")
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    return {"names": names, "levels": [_to_state(index.get_level_values(i)) for i in range(index.nlevels)]}


def _index_from_state(state: State) -> pd.Index:
    names = _objects_from_bytes(state["names"])
    if "range" in state:
        return pd.RangeIndex(*state["range"], name=names[0])
    levels = [pd.Index(values, dtype=values.dtype, tupleize_cols=False) for values in map(_from_state, state["levels"])]
    return levels[0].rename(names[0]) if len(levels) == 1 else pd.MultiIndex.from_arrays(levels, names=list(names))


def _to_state(column: pd.Series | pd.Index) -> State:
    dtype = column.dtype
    values = column.array
    if isinstance(values, GeometryArray):
        return _geometry_to_state(values)
    if isinstance(dtype, np.dtype) and dtype.kind in "biufcmM":
        return {"kind": "numpy", "values": column.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _to_state(dtype.categories)
        return {"kind": "category", "codes": values.codes, "categories": categories, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype) and (zone := _zone_name(dtype)):
        return {"kind": "zoned", "utc": np.asarray(values.tz_convert(None)), "zone": zone}
    if isinstance(dtype, pd.PeriodDtype):
        return {"kind": "period", "ordinals": np.array(values.asi8), "dtype": str(dtype)}
    if isinstance(dtype, pd.IntervalDtype):
        left = _to_state(values.left)
        right = _to_state(values.right)
        return {"kind": "interval", "left": left, "right": right, "closed": values.closed}
    if dtype.kind in _MASKED and hasattr(dtype, "numpy_dtype"):
        filled = values.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return {"kind": "masked", "values": filled, "missing": np.asarray(values.isna())}
    objects = _objects_to_bytes(column.tolist(), f"Column {column.name!r}")
    return {"kind": dtype.name if dtype.name in ("str", "string") else "object", "json": objects}


def _from_state(state: State) -> Any:
    match state["kind"]:
        case "geometry":
            return _geometry_from_state(state)
        case "numpy":
            return state["values"]
        case "category":
            values = _from_state(state["categories"])
            return pd.Categorical.from_codes(state["codes"], pd.Index(values, dtype=values.dtype), state["ordered"])
        case "zoned" if not state["zone"].startswith("dateutil"):  # those names are paths to read
            return pd.DatetimeIndex(state["utc"]).tz_localize("UTC").tz_convert(state["zone"]).array
        case "period":
            return pd.arrays.PeriodArray(state["ordinals"], dtype=pd.PeriodDtype(state["dtype"]))
        case "interval":
            left = _from_state(state["left"])
            right = _from_state(state["right"])
            return pd.arrays.IntervalArray.from_arrays(left, right, closed=state["closed"])
        case "masked":
            return _MASKED[state["values"].dtype.kind](state["values"], state["missing"])
        case "object":
            return _objects_from_bytes(state["json"])
        case "str" if not isinstance(pd.api.types.pandas_dtype("str"), pd.StringDtype):  # before pandas 3
            return _objects_from_bytes(state["json"])
        case "str" | "string":
            return pd.array(_objects_from_bytes(state["json"]), dtype=state["kind"])
    raise ValueError("a column is of an unknown kind")


def _zone_name(dtype: pd.DatetimeTZDtype) -> str | None:
    """The name that pandas knows the time zone by, if it has one."""
    try:
        pd.DatetimeTZDtype(tz=str(dtype.tz))
    except (KeyError, ValueError, TypeError):
        return None
    return str(dtype.tz)


def _geometry_to_state(values: GeometryArray) -> State:
    shapes = np.asarray(values)
    state = {"kind": "geometry", "crs": None if values.crs is None else values.crs.to_wkt()}
    if (shapely.get_type_id(shapes) == 0).all() and (shapely.get_coordinate_dimension(shapes) == 2).all():
        xy = shapely.get_coordinates(shapes)
        if len(xy) == len(shapes) and np.isfinite(xy).all():
            return state | {"xy": xy}
    blobs = [blob or b"" for blob in shapely.to_wkb(shapes)]
    ends = np.cumsum(np.fromiter(map(len, blobs), dtype=np.int64, count=len(blobs)))
    return state | {"wkb": np.frombuffer(b"".join(blobs), dtype=np.uint8), "ends": ends}


def _geometry_from_state(state: State) -> GeometryArray:
    crs = None if state["crs"] is None else CRS.from_wkt(state["crs"])
    if "xy" in state:
        return from_shapely(shapely.points(state["xy"]), crs)
    raw = state["wkb"].tobytes()
    ends = state["ends"].tolist()
    if (np.diff(state["ends"], prepend=0) < 0).any():
        raise ValueError("the geometries overlap")
    blobs = np.array([raw[start:end] or None for start, end in zip([0, *ends], ends, strict=False)], dtype=object)
    return from_shapely(shapely.from_wkb(blobs), crs)


def _objects_to_bytes(values: list[Any], what: str) -> NDArray[np.uint8]:
    as_text: set[str] = set()

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.number | np.bool_):
            return value.tolist()
        for name, (kind, write, _) in _OBJECTS.items():
            if isinstance(value, kind):
                return {f"${name}": write(value)}
        as_text.add(type(value).__name__)
        return str(value)

    try:
        text = json.dumps(values, default=plain, separators=(",", ":"))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} cannot be saved ({error}). Convert it to text, and fit again.") from None
    if as_text:
        warn(f"{what} holds {', '.join(sorted(as_text))} objects, which are saved as text.")
    return np.frombuffer(text.encode(), dtype=np.uint8)


def _objects_from_bytes(raw: NDArray[np.uint8]) -> NDArray[np.object_]:
    def typed(entry: dict[str, Any]) -> Any:
        name = next(iter(entry), "")
        return _OBJECTS[name[1:]][2](entry[name]) if name[:1] == "$" and name[1:] in _OBJECTS else entry

    values = json.loads(raw.tobytes(), object_hook=typed)
    return np.fromiter(values, dtype=object, count=len(values))
