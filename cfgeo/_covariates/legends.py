"""What a raster says about its classes: category names, an attribute table, CF flags or a colour table."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

Names = dict[float, str]
"""The name of each class code."""

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # GDAL lets these through from a file's tags
_TEXT = "2"  # GDAL's GFT_String
_NAME = "2"  # GFU_Name
_VALUE = ("5", "3")  # GFU_MinMax, or else GFU_Min
_MAXIMUM = "4"  # GFU_Max


@dataclass(frozen=True)
class Legend:
    namings: tuple[Names, ...] = ()  # an attribute table may name the classes in several columns
    has_palette: bool = False


def dataset_legend(dataset: Any, index: int) -> Legend:
    """rasterio shows neither category names nor attribute tables, but GDAL copies both into a VRT's text."""
    import rasterio.shutil

    with rasterio.MemoryFile(ext=".vrt") as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        text = copy.read().decode("utf-8", "replace")
    band = ElementTree.fromstring(_NOT_XML.sub(" ", text)).findall("VRTRasterBand")[index - 1]
    categories = {float(code): entry.text or "" for code, entry in enumerate(band.iterfind("CategoryNames/Category"))}
    namings = [categories, *_attribute_table(band), *_esri_table(dataset.name), flag_names(dataset.tags(index))]
    return legend_of(namings, band.find("ColorTable") is not None)


def legend_of(namings: list[Names], has_palette: bool = False) -> Legend:
    """Without blank names, nor namings that name fewer than two classes, as one that only marks the sea does."""
    cleaned = [{code: name.strip() for code, name in names.items() if name.strip()} for names in namings]
    return Legend(tuple(names for names in cleaned if len(names) > 1), has_palette)


def flag_names(attributes: Mapping[str, Any]) -> Names:
    """By the CF conventions. GDAL gives the codes as text such as `{1,2}`, and xarray as an array."""
    codes = attributes.get("flag_values", ())
    codes = re.findall(r"-?\d+(?:\.\d*)?", codes) if isinstance(codes, str) else np.ravel(codes)
    names = str(attributes.get("flag_meanings", "")).split()
    return dict(zip(map(float, codes), names, strict=True)) if len(codes) == len(names) else {}


def _attribute_table(band: ElementTree.Element) -> list[Names]:
    table = band.find("GDALRasterAttributeTable")
    if table is None:
        return []
    fields = table.findall("FieldDefn")
    rows = [[cell.text or "" for cell in row] for row in table.iterfind("Row")]
    usages = [field.findtext("Usage") for field in fields]
    titles = [field.findtext("Name", "").lower() for field in fields]
    keys = [usages.index(usage) for usage in _VALUE if usage in usages]
    keys += [i for i, title in enumerate(titles) if title == "value"]
    if keys and _MAXIMUM in usages:  # a name for a range of measurements is no class
        rows = [row for row in rows if row[keys[0]] == row[usages.index(_MAXIMUM)]]
    if keys:
        codes = pd.to_numeric([row[keys[0]] for row in rows], errors="coerce")
    else:
        codes = float(table.get("Row0Min", 0)) + float(table.get("BinSize", 1)) * np.arange(len(rows))
    texts = [i for i, field in enumerate(fields) if field.findtext("Type") == _TEXT and i not in keys]
    texts.sort(key=lambda i: usages[i] != _NAME)
    return [{float(code): row[i] for code, row in zip(codes, rows, strict=True)} for i in texts]


def _esri_table(location: str) -> list[Names]:
    """ArcGIS keeps the table in a file beside the raster, which GDAL reads only from version 3.11."""
    import pyogrio

    path = f"{location}.vat.dbf"
    if not (location.startswith("/vsizip/") or os.path.isfile(path)):
        return []
    try:
        table = pyogrio.read_dataframe(path, read_geometry=False).rename(columns=str.lower)
    except pyogrio.errors.DataSourceError:  # an archive without such a file
        return []
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name]) and "value" in table]
    return [dict(zip(table["value"].astype(float), table[name].fillna("").astype(str), strict=True)) for name in texts]
