"""Whether the CRS that is read back from a file puts its contents where they belong."""

from collections.abc import Sequence

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from cfgeo._geo.coordinates import WGS84, Array

_TOLERANCE = 1e-7  # degrees: about a centimetre, which is more than any format's rounding of the parameters
_PLACES = 5  # along each side; the corners of a world map lie off the globe, so they alone would not do


def same_places(wanted: CRS, found: str | None, bounds: Sequence[float]) -> bool:
    """Whether coordinates within `bounds` mean the same in both. Formats rename things, so names are no guide."""
    if not found:
        return False
    other = CRS(found)
    equal = wanted.equals(other, ignore_axis_order=True)
    code = wanted.to_json_dict().get("id")
    if equal and code and code == other.to_json_dict().get("id"):  # else PROJ may choose another shift of datum
        return True
    west, south, east, north = np.nan_to_num(bounds)  # an empty layer has none
    x, y = np.meshgrid(np.linspace(west, east, _PLACES), np.linspace(south, north, _PLACES))
    for globe in filter(None, [WGS84, wanted.geodetic_crs]):  # the first shows a lost datum; the second serves Mars
        try:
            ours = _on_globe(wanted, globe, x, y)
            theirs = _on_globe(other, globe, x, y)
        except ProjError:
            continue
        if np.isfinite(ours).any():
            return np.allclose(ours, theirs, rtol=0, atol=_TOLERANCE, equal_nan=True)
    return equal


def _on_globe(crs: CRS, globe: CRS, x: Array, y: Array) -> Array:
    return np.array(Transformer.from_crs(crs, globe, always_xy=True).transform(x, y))
