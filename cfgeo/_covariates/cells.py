"""Covariates for the cells of a grid, tile by tile."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from cfgeo._covariates.counts import CellCounts
from cfgeo._covariates.exposure import changes_size, exposure_note
from cfgeo._covariates.features import Attribute, Nearest, by_layer, is_areal, overlap_note, take
from cfgeo._covariates.lattice import cell_areas, cell_centres, cell_outlines
from cfgeo._covariates.roles import Roles
from cfgeo._covariates.sampling import FINER, Note, Raster
from cfgeo._covariates.sources import Constant, Source
from cfgeo._geo.coordinates import project_shapes
from cfgeo._geo.grid import Grid
from cfgeo._geo.masks import Cells, spans_on
from cfgeo._geo.spans import Spans
from cfgeo.errors import warn

Sampler = Callable[[Cells, Note], dict[str, Any]]
"""Gives some variables' values at the cells of a tile. It can be pickled."""

_SLIVERS = 0.005  # the share of cells up to which overlaps are taken for carelessly digitised borders
_MOSTLY = 0.25  # of a tile; with fewer cells in the mask, it is quicker to read only what lies under those
_CLEARLY_COARSER = 0.9 * FINER  # pixels in the largest of a few cells; then none of the others is averaged either


def grid_samplers(sources: Mapping[str, Source], roles: Roles, grid: Grid, working: CRS) -> list[Sampler]:
    """Prepare the sources for sampling by tile. A cell gets from a raster what the same cell as a polygon would."""
    samplers: list[Sampler] = []
    for name, source in sources.items():
        if isinstance(source, Constant):
            samplers.append(_ConstantSampler(name, source.value))
        elif isinstance(source, Raster):
            areas = cell_areas(grid, source.band.frame)
            samplers.append(_RasterSampler(source, grid, source.summed or not areas.max() < _CLEARLY_COARSER))
            if name in roles.exposures and not source.summed and changes_size(areas):
                warn(exposure_note(name, True, "cells"))
        elif source.summed:
            samplers.append(_CountSampler(name, CellCounts.of(source, grid)))
        elif name in roles.exposures and _smaller_than_cells(source, grid):
            warn(exposure_note(name, False, "cells"))
    for features, attributes in by_layer(sources):
        shapes = np.asarray(features.geometry.array)
        if is_areal(shapes):
            samplers.append(polygon_sampler(spans_on(grid, shapes, features.crs), attributes))
        else:
            samplers.append(_NearestSampler(Nearest.of(features, working), attributes))
    return samplers


def polygon_sampler(spans: Spans, attributes: dict[str, Any], quiet: bool = False) -> Sampler:
    """Give each cell the attributes of the polygon that holds its centre. Overlaps draw a warning, unless `quiet`."""
    if not quiet and spans.overlap() > _SLIVERS:
        warn(overlap_note(list(attributes)))
    return _PolygonSampler(spans, attributes)


def _smaller_than_cells(source: Attribute, grid: Grid) -> bool:
    """Of polygons that are larger, the grid's own note on counts speaks."""
    ratios = shapely.area(project_shapes(source.shapes, source.features.crs, grid.crs)) / (grid.dx * grid.dy)
    ratios = ratios[ratios > 0]
    return bool(len(ratios)) and changes_size(np.minimum(np.median(ratios, keepdims=True), 1))


@dataclass(frozen=True)
class _RasterSampler:
    raster: Raster
    grid: Grid
    needs_outlines: bool

    def __call__(self, cells: Cells, note: Note) -> dict[str, Any]:
        raster = self.raster
        tile = self.grid.part(cells.window)
        if len(cells.index) > _MOSTLY * tile.size and (whole := raster.over_upright(tile, note)) is not None:
            values = whole[cells.index]
        elif self.needs_outlines:
            outlines = cell_outlines(self.grid, cells.window, cells.index, raster.band.frame, snap=not raster.summed)
            values = raster.over(outlines, lambda chosen: cells.centres[chosen], self.grid.crs, note)
        else:
            values = raster.at_pixels(*cell_centres(self.grid, cells, raster.band.frame), note)
        return {raster.variable: raster.labelled(values)}


@dataclass(frozen=True)
class _CountSampler:
    name: str
    counts: CellCounts

    def __call__(self, cells: Cells, note: Note) -> dict[str, Any]:
        return {self.name: self.counts.on(cells.window)[cells.index]}


@dataclass(frozen=True)
class _ConstantSampler:
    name: str
    value: float | str

    def __call__(self, cells: Cells, note: Note) -> dict[str, Any]:
        if isinstance(self.value, str):
            return {self.name: pd.Categorical.from_codes(np.zeros(len(cells.index), np.int8), [self.value])}
        return {self.name: np.full(len(cells.index), self.value)}


@dataclass(frozen=True)
class _PolygonSampler:
    spans: Spans
    attributes: dict[str, Any]

    def __call__(self, cells: Cells, note: Note) -> dict[str, Any]:
        return take(self.attributes, self.spans.owners(cells.window)[cells.index])


@dataclass(frozen=True)
class _NearestSampler:
    nearest: Nearest
    attributes: dict[str, Any]

    def __call__(self, cells: Cells, note: Note) -> dict[str, Any]:
        return take(self.attributes, self.nearest.find(cells.xy))
