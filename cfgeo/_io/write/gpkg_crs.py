"""How a GeoPackage layer is to hold its CRS.

Left to itself, pyogrio writes the nearest EPSG code, even one with another datum, or else WKT 1, in which some CRSs
cannot be put at all.
"""

import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from geopandas import GeoDataFrame
from pyproj import CRS

from cfgeo._io.write.same_crs import same_places
from cfgeo.errors import InputError, either

_WITH_WKT_2 = {"CRS_WKT_EXTENSION": "YES"}
_FIRST_FREE_CODE = 1_000_000  # above the codes of EPSG and ESRI
_FREE_CODES = 1_000_000_000  # so many that two CRSs in a file do not share one, and all fit in 32 bits


class _InFull(CRS):
    """A CRS that answers pyogrio's two questions with no code and with WKT 2. There is no keyword for that."""

    def to_epsg(self, *_: Any, **__: Any) -> None:
        return None

    def to_wkt(self, *_: Any, **__: Any) -> str:
        return super().to_wkt()


def for_writing(features: GeoDataFrame, trial: Path) -> tuple[GeoDataFrame, dict[str, str]]:
    """The features to hand to pyogrio, and the options that a new file needs for their CRS.

    Each spelling is tried on an empty layer, and read back. `trial` is a free name in a scratch folder.
    """
    import pyogrio

    for crs, options in _spellings(features.crs):
        pyogrio.write_dataframe(GeoDataFrame(geometry=[], crs=crs), trial, driver="GPKG", dataset_options=options)
        found = pyogrio.read_info(trial)["crs"]
        trial.unlink()
        if same_places(features.crs, found, features.total_bounds):
            return features.set_crs(crs, allow_override=True), options
    raise _refusal(features.crs)


def _spellings(crs: CRS) -> Iterator[tuple[CRS, dict[str, str]]]:
    """From the most widely read."""
    if crs.to_epsg() is not None:
        yield crs, {}
    yield _InFull(crs), _WITH_WKT_2
    # GDAL guesses a code for a CRS that has none, and takes UTM in kilometres for UTM in metres.
    code = _FIRST_FREE_CODE + zlib.crc32(crs.to_wkt().encode()) % _FREE_CODES
    yield _InFull(crs.to_json_dict() | {"id": {"authority": "cfgeo", "code": code}}), _WITH_WKT_2


def check_written(path: Path, layer: str, features: GeoDataFrame) -> None:
    """Refuse a layer that does not read back in the CRS of `features`."""
    import pyogrio

    if not same_places(features.crs, pyogrio.read_info(path, layer=layer)["crs"], features.total_bounds):
        raise _refusal(features.crs)


def _refusal(crs: CRS) -> InputError:
    return InputError(
        f"This GeoPackage cannot hold the CRS {crs.name!r}: read back, the features are in another place or none. "
        "Write to a new file, or use another CRS"
        + either(", with to_crs() for the data or crs= for a grid.", ", in INPUT or with --grid-crs.")
    )
