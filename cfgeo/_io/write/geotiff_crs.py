"""How a GeoTIFF is to hold its CRS.

The format's keys cannot express every CRS, and GDAL writes some wrongly without a word: Equal Earth is lost, and
IGNF:LAMB1 moves by 166 km. So each way is tried on one pixel, and read back.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import rasterio
from pyproj import CRS

from cfgeo._geo.grid import Grid
from cfgeo._io.write.same_crs import same_places
from cfgeo.errors import InputError, option

SIDECAR = ".aux.xml"


@dataclass(frozen=True)
class Storage:
    """Where the CRS goes: into the keys, into the file as ESRI's text, or into a sidecar with this content.

    Beside a sidecar the GeoTIFF itself has no CRS, which is safer than a wrong one.
    """

    esri_text: bool = False
    sidecar: str | None = None


def choose_storage(grid: Grid, trial: Path) -> Storage:
    """The first way that keeps the grid in its place. `trial` is a free name in a scratch folder."""
    for storage in _ways(grid.crs):
        with rasterio.open(trial, "w", "GTiff", 1, 1, 1, dtype="uint8", **placement(grid, storage)):
            pass
        sidecar = Path(f"{trial}{SIDECAR}")
        sidecar.unlink(missing_ok=True)
        if storage.sidecar is not None:
            sidecar.write_text(storage.sidecar, "utf-8")
        if holds_crs(trial, grid):
            return storage
    raise refusal(grid)


def placement(grid: Grid, storage: Storage) -> dict[str, object]:
    """The keywords of `rasterio.open` that place a new file."""
    if storage.sidecar is not None:
        return {"transform": grid.transform}
    flavour = "ESRI_PE" if storage.esri_text else "STANDARD"
    return {"transform": grid.transform, "crs": grid.crs.to_wkt(), "geotiff_keys_flavor": flavour}


def _ways(crs: CRS) -> Iterator[Storage]:
    """From the most widely read."""
    yield Storage()
    yield Storage(esri_text=True)
    yield Storage(sidecar=_sidecar_text(crs))


def _sidecar_text(crs: CRS) -> str:
    """The `.aux.xml` file from which GDAL and QGIS take the CRS."""
    root = Element("PAMDataset")
    SubElement(root, "SRS").text = crs.to_wkt()
    return tostring(root, encoding="unicode") + "\n"


def holds_crs(path: Path, grid: Grid) -> bool:
    """Whether the file, with any sidecar, reads back in the grid's CRS."""
    with rasterio.open(path) as dataset:
        found = dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else None
    return same_places(grid.crs, found, grid.bounds)


def refusal(grid: Grid) -> InputError:
    """The error for a CRS that does not read back."""
    return InputError(
        f"A GeoTIFF cannot hold the CRS {grid.crs.name!r}: read back, the map is in another place or none. "
        "Make the grid in another CRS, with " + option("crs", flag="--grid-crs") + "."
    )
