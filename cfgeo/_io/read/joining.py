"""Match a table's area codes with those of polygons, however each file has spelt them."""

import re
from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cfgeo._io.read.location import fold
from cfgeo.errors import InputError, name_rows, some, warn

Code = tuple[str, ...]
"""One part for each key column."""

_CLASH = "_boundary"  # ends the name of a column that the table has too
_WHOLE = re.compile(r"([0-9]+)\.0+")  # a code that has been through a column of floats


def join_by_code(
    table: pd.DataFrame, boundaries: gpd.GeoDataFrame, left: Sequence[str], right: Sequence[str]
) -> gpd.GeoDataFrame:
    """Each row of `table` with the polygon and columns of its area. The keys are the columns `left` and `right`."""
    of_row, codes = _codes(table, left)
    of_feature, areas = _codes(boundaries, right)
    area_of_code = _match(codes, areas)
    area = np.append(area_of_code, -1)[of_row]
    if (area < 0).all():
        raise InputError(
            f"No code in the table's {some(left)} ({_list(codes)}) is among the boundaries' {some(right)} "
            f"({_list(areas)}). Choose columns that hold the same codes."
        )
    _report(table.index, area, [codes[i] for i in np.flatnonzero(area_of_code < 0)], areas, left)
    features = _one_feature_each(boundaries, of_feature, areas, area)
    result = pd.DataFrame(table.drop(columns=table.select_dtypes("geometry").columns))
    spelt = [code if i < 0 else _with_zeros(code, areas[i]) for code, i in zip(codes, area_of_code, strict=True)]
    for part, name in enumerate(left):
        if any(new[part] != old[part] for new, old in zip(spelt, codes, strict=True)):
            result[name] = np.where(of_row < 0, result[name], np.array([code[part] for code in spelt], object)[of_row])
    taken = features.reindex(area)
    for name in features.columns:
        if name == features.active_geometry_name or (name in right and left[right.index(name)] == name):
            continue
        free = name
        while free in result.columns:
            free = f"{free}{_CLASH}"
        result[free] = taken[name].array
    if "geometry" in result.columns:
        raise InputError("The table has a column 'geometry', which the boundaries would replace. Rename or remove it.")
    return gpd.GeoDataFrame(result.assign(geometry=taken.geometry.array))


def _codes(table: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, list[Code]]:
    """The distinct codes, and the position among them of each row's; -1 where a part is missing."""
    parts = []
    for name in names:
        of_row, values = pd.factorize(table[name])
        parts.append(np.array([*map(_text, values), ""], dtype=object)[of_row])
    found: dict[Code, int] = {}
    positions = [found.setdefault(code, len(found)) if all(code) else -1 for code in zip(*parts, strict=True)]
    return np.array(positions, dtype=np.intp), list(found)


def _text(value: Any) -> str:
    text = str(value).strip()
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def _loose(code: Code) -> Code:
    """What is left of a code after a spreadsheet: no leading zeros, and any letter case."""
    return tuple(part.lstrip("0") if part.isdecimal() else fold(part) for part in code)


def _match(codes: list[Code], areas: list[Code]) -> np.ndarray:
    """Each code's area, or -1: the one spelt the same, or else the only one that is loosely the same."""
    exact = {area: i for i, area in enumerate(areas)}
    loose: dict[Code, int] = {}
    for i, area in enumerate(areas):
        loose[_loose(area)] = -1 if _loose(area) in loose else i
    matches = [exact.get(code, loose.get(_loose(code), -1)) for code in codes]
    # 01 and 001 are both padded, so they are codes of different levels, such as a state and a county.
    return np.array(
        [-1 if i < 0 or _padded_apart(code, areas[i]) else i for code, i in zip(codes, matches, strict=True)],
        dtype=np.intp,
    )


def _padded_apart(code: Code, area: Code) -> bool:
    pairs = zip(code, area, strict=True)
    return any(len(a) != len(b) and all(len(part) > 1 and part[0] == "0" for part in (a, b)) for a, b in pairs)


def _list(codes: Sequence[Code]) -> str:
    return some([repr("/".join(code)) for code in codes]) or "no code"


def _report(index: pd.Index, area: np.ndarray, unmatched: list[Code], areas: list[Code], left: Sequence[str]) -> None:
    if (lost := area < 0).any():
        warn(
            f"{lost.sum():,} of {len(area):,} rows match no boundary by {some(left)}, and have no geometry: "
            f"{_list(unmatched)} in {name_rows(index, lost)}. A fit leaves them out. Correct the codes, or use "
            "boundaries of the table's year."
        )
    if len(unused := np.setdiff1d(np.arange(len(areas)), area)):
        warn(
            f"{len(unused):,} of {len(areas):,} boundaries have no row in the table, and are left out: "
            f"{_list([areas[i] for i in unused])}. If their count is 0, add a row for each."
        )


def _one_feature_each(
    boundaries: gpd.GeoDataFrame, of_feature: np.ndarray, areas: list[Code], needed: np.ndarray
) -> gpd.GeoDataFrame:
    """A row for each needed area, indexed by it. Its parts are merged, since a row for each would repeat its counts."""
    kept = (of_feature >= 0) & np.isin(of_feature, needed)
    parts = boundaries[kept].set_axis(of_feature[kept])
    long_integers = [name for name, dtype in parts.dtypes.items() if dtype == np.int64]
    if (needed < 0).any() or parts.index.has_duplicates:  # a missing value would turn them into floats
        parts = parts.astype(dict.fromkeys(long_integers, "Int64"))
    features = parts[~parts.index.duplicated()].copy()
    if len(features) == len(parts):
        return features
    split = parts[parts.index.duplicated(keep=False)]
    geometry = parts.active_geometry_name
    for area, shapes in split.geometry.groupby(level=0):
        features.loc[area, geometry] = shapely.union_all(shapely.make_valid(np.asarray(shapes.array)))
    for name in parts.columns.drop(geometry):
        spellings = split[name].astype(str).groupby(level=0).nunique(dropna=False)
        features[name] = features[name].mask(features.index.isin(spellings.index[spellings > 1]))
    warn(
        f"Some codes have several boundaries, which were merged: {_list([areas[i] for i in split.index.unique()])}. "
        "Columns in which the parts differ are left empty. If they are different areas, join on a unique code."
    )
    return features


def _with_zeros(code: Code, area: Code) -> Code:
    """A code with the leading zeros that only its boundary has kept."""
    pairs = zip(code, area, strict=True)
    return tuple(theirs if theirs.isdecimal() and len(theirs) > len(own) else own for own, theirs in pairs)
