"""What an earlier export left in a folder. It is named and never removed: its owner may still want it."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path

from cfgeo._io.write.captions import LAYERS
from cfgeo.errors import LONG_LIST, some, warn

_STEM = re.compile(r"[^\W_]+")  # the letters and digits, which are what a layer's name and its file's share


def old_rasters(folder: Path, written: Collection[Path]) -> list[str]:
    """The names of the layers' GeoTIFFs in `folder`, other than those just written."""
    return [file.name for file in sorted(folder.glob("*.tif")) if file not in written and _is_layer(file)]


def warn_of(folder: Path, leftovers: Iterable[str]) -> None:
    """One warning for all of them, if there are any."""
    if names := list(leftovers):
        warn(
            f"{folder} still holds {some(names, LONG_LIST)} from an earlier export. They are not part of this one, and "
            "may be of another model. Delete them, or write to an empty folder."
        )


def _is_layer(file: Path) -> bool:
    """A layer of ours has a name that models give, or else a style beside it and one band that it is named after."""
    import rasterio

    if file.stem in LAYERS:
        return True
    if not file.with_suffix(".qml").is_file():
        return False
    try:
        with rasterio.open(file) as dataset:
            bands = dataset.descriptions
    except (rasterio.errors.RasterioError, UnicodeError):
        return False
    return len(bands) == 1 and bands[0] is not None and _STEM.findall(bands[0])[:1] == _STEM.findall(file.stem)[:1]
