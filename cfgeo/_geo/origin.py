"""Sites at (0, 0), where rows without a position are often put."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pyproj import CRS

from cfgeo._geo.coordinates import WGS84, Array, expressible, move
from cfgeo.errors import name_rows, warn

_SAME_PLACE = 0.01  # metres; well above what a trip through another CRS changes
_ON_AXIS = 1e-4  # radians from an axis; a datum shift there and back is not exact
_NEIGHBOURING = 0.5  # of the extent of the other sites: the longest step of a grid
_AMID = 0.1  # of that extent: a lone site so near to another may be the peg that a survey was measured from
_CROWDED = 3  # times the rows of the next node of a grid


def warn_if_at_origin(xy: Array, index: pd.Index, crs: CRS, source: CRS) -> NDArray[np.bool_]:
    """Name the rows that `at_origin` finds, and return them."""
    rows = at_origin(xy, crs, source)
    if rows.any():
        warn(
            f"{rows.sum():,} of {len(xy):,} sites lie at (0, 0), which often stands for an unknown position: "
            f"{name_rows(index, rows)}. They are taken to be there; remove them, or empty their coordinates."
        )
    return rows


def at_origin(xy: Array, crs: CRS, source: CRS) -> NDArray[np.bool_]:
    """Which sites, given in `crs`, lie at (0, 0) of the data's own CRS or of longitude and latitude, without reason."""
    found = _at_origin_of(source, xy, crs)
    if source.is_projected:  # they may have been projected since
        found |= _at_origin_of(WGS84, xy, crs)
    return found


def _at_origin_of(system: CRS, xy: Array, crs: CRS) -> NDArray[np.bool_]:
    origin = move(np.zeros((1, 2)), system, crs)
    rows = _at(origin[0], xy)
    if not rows.any():
        return rows
    if not expressible(origin)[0]:  # no grid reaches that far
        return rows
    others = xy[~rows & ~np.isnan(xy[:, 0])]
    if not len(others):
        return rows
    distance = np.hypot(*(others - origin).T)
    nearest = others[distance.argmin()]
    step = distance.min() / max(np.ptp(others, axis=0).max(), _SAME_PLACE)
    there = np.abs(move(nearest[None], crs, system)[0])
    is_node = there.min() <= _ON_AXIS * there.max() and rows.sum() <= _CROWDED * _at(nearest, others).sum()
    is_peg = not system.is_geographic and rows.sum() == 1 and step <= _AMID
    return np.zeros(len(xy), dtype=bool) if is_peg or (is_node and step <= _NEIGHBOURING) else rows


def _at(place: Array, xy: Array) -> NDArray[np.bool_]:
    rows = np.abs(xy[:, 0] - place[0]) < _SAME_PLACE
    rows[rows] = np.abs(xy[rows, 1] - place[1]) < _SAME_PLACE
    return rows
