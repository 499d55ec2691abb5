"""Rasters of classes: when their names stand for their codes, and when the codes are mistaken for quantities."""

import re
from pathlib import PurePath

import numpy as np
import pandas as pd
from pyproj import CRS

from cfgeo._covariates.bands import Band
from cfgeo._covariates.legends import Names
from cfgeo._covariates.roles import Roles
from cfgeo._geo.coordinates import Array
from cfgeo._geo.grid import Window
from cfgeo.errors import InputError, some, warn

_PROBE = 256  # pixels on each side of a site that are looked at
_CLASS_COUNTS = range(3, 51)  # two codes are a harmless indicator, and CORINE's 44 make about the longest legend
_PIXELS_PER_CLASS = 20  # with fewer, any whole numbers would look like a short list of codes
_SPARSE = 0.5  # codes such as 11, 21, 42 use less than this share of the whole numbers in their range
_PATCHY = 0.7  # of neighbouring pixels are equal in a map of classes, at least
_LEAPS = 0.3  # of its borders, at least, are between codes that do not follow each other; contours have none
_CLASS_WORDS = re.compile(
    r"(?<![a-z])(land_?(cover|use)|lulc|lc|class(es)?|category|type|corine|clc|biome|geology|habitat)(?![a-z])"
)


def class_names(variable: str, band: Band, roles: Roles) -> Names | None:
    """The names of the band's classes, if the variable's levels are words. Warns if named classes serve as numbers."""
    words = {level for level in roles.categorical.get(variable, ()) if _is_word(level)}
    if not words and variable not in roles.numbers:
        return None
    namings = band.store.legend().namings
    if not words:
        if named := [names for names in namings if any(map(_is_word, names.values()))]:
            _warn_of_codes(variable, f"holds classes ({some([f'{c:g} is {n!r}' for c, n in named[0].items()], 3)})")
        return None
    if not namings and len(words) == len(set(roles.categorical[variable])):
        raise InputError(
            f"{variable!r} has the categories {some(sorted(map(repr, words)))}, but its raster ({band.origin}) holds "
            "codes without names. Fit with the codes, or give the raster category names or an attribute table."
        )
    return max(namings, key=lambda names: len(words & set(names.values())), default=None)


def _is_word(level: object) -> bool:
    return isinstance(level, str) and bool(pd.isna(pd.to_numeric(level, errors="coerce")))


def warn_if_unnamed_codes(variable: str, band: Band, site: Array, crs: CRS) -> None:
    """Look at the pixels round one site, for a raster that is used as a number and does not name any classes."""
    legend = band.store.legend()
    u, v = band.frame.locate(site[None], crs)
    centre = np.clip([v[0], u[0]], 0, np.array(band.frame.shape) - 1).astype(int)
    spans = zip(centre, band.frame.shape, strict=True)
    with band.store.open() as read:
        values = read(Window(*(slice(max(at - _PROBE, 0), min(at + _PROBE, size)) for at, size in spans)))
    titles = f"{variable} {band.name} {PurePath(band.origin).name}".lower()
    hinted = legend.has_palette or bool(_CLASS_WORDS.search(titles))
    if not legend.namings and band.scale == 1 and (codes := _codes(values, hinted)):
        _warn_of_codes(variable, f"holds only {len(codes)} whole numbers ({some(codes)}), which look like classes")


def _codes(values: Array, hinted: bool) -> list[int]:
    """The distinct values if they look like codes: few, whole, and far apart or in patches that follow no order."""
    codes, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(codes) not in _CLASS_COUNTS or (codes % 1).any() or counts.sum() < _PIXELS_PER_CLASS * len(codes):
        return []
    steps = np.abs(np.concatenate([np.diff(values, axis=axis).ravel() for axis in (0, 1)]))
    steps = steps[~np.isnan(steps)]
    spacing = np.diff(codes)
    is_sparse = np.median(spacing) > 1 / _SPARSE or (len(codes) < _SPARSE * np.ptp(codes) and counts.min() > 1)
    is_patchy = (steps == 0).sum() > _PATCHY * len(steps) and (steps > spacing.min()).sum() > _LEAPS * (steps > 0).sum()
    is_count = codes[counts.argmax()] == 0  # of things that most pixels lack
    is_measure = is_count or codes[0] < 0
    return [int(code) for code in codes] if hinted or ((is_sparse or is_patchy) and not is_measure) else []


def _warn_of_codes(variable: str, evidence: str) -> None:
    warn(
        f"The raster for {variable!r} {evidence}, but the formula uses it as a number, so its codes are averaged and "
        f"given a slope. Fit with factor({variable}) for classes, or as.numeric({variable}) if the values are amounts."
    )
