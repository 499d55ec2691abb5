"""The fine units and their parts in the zones, as plain data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS
from scipy import sparse

from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._geo.coordinates import has_geometry, move, project_shapes, site_coordinates
from cfgeo._geo.grid import Grid

WHOLE = 1e-6  # shares of a unit that add up to within this of 1 cover it


@dataclass(frozen=True, eq=False)
class Units:
    """Either the caller's shapes, or some `cells` of a `grid`, by flat index."""

    table: pd.DataFrame  # the variables that the units or the covariates supply
    xy: Array  # in the model's CRS; NaN without a geometry
    area: Array  # relative to the mean; 1 for points
    size: float  # metres across a typical one
    shapes: GeoSeries | None = None
    grid: Grid | None = None
    cells: Ints | None = None

    @classmethod
    def of_shapes(cls, table: pd.DataFrame, geometry: GeoSeries, crs: CRS) -> Self:
        from cfgeo._core.sites import distinct_sites, typical_spacing

        xy = site_coordinates(geometry, crs)
        shapes = np.asarray(geometry.array)
        area = np.nan_to_num(shapely.area(project_shapes(shapes, geometry.crs, crs)))
        if area.any():
            return cls(table, xy, area / area[area > 0].mean(), float(np.median(area[area > 0]) ** 0.5), geometry)
        sites = distinct_sites(xy[has_geometry(shapes)])
        return cls(table, xy, np.ones(len(xy)), typical_spacing(sites) if len(sites.xy) > 1 else 1.0, geometry)

    @classmethod
    def of_cells(cls, table: pd.DataFrame, grid: Grid, cells: Ints, crs: CRS) -> Self:
        from cfgeo._covariates.frame import Frame

        row, column = np.divmod(cells, grid.width)
        centres = np.column_stack([grid.west + (column + 0.5) * grid.dx, grid.north - (row + 0.5) * grid.dy])
        area = Frame.of(grid).row_areas(row + 0.5)
        size = float(np.prod(grid.cell_metres) ** 0.5)
        return cls(table, move(centres, grid.crs, crs), area / area.mean(), size, grid=grid, cells=cells)

    @cached_property
    def geometry(self) -> GeoSeries:
        if self.grid is None or self.cells is None:
            return self.shapes
        return GeoSeries(self.grid.boxes(*np.divmod(self.cells, self.grid.width)), self.table.index, self.grid.crs)

    def frame(self, columns: pd.DataFrame | dict[str, Array]) -> GeoDataFrame:
        """Columns with a value for each unit, with the units' index and geometry."""
        table = pd.DataFrame(columns, copy=False).set_axis(self.table.index.copy())
        geometry = self.geometry
        name = geometry.name if geometry.name is not None and geometry.name not in table.columns else "geometry"
        return GeoDataFrame(table.assign(**{name: geometry.array.copy()}), geometry=name)


@dataclass(frozen=True, eq=False)
class Support:
    """A *place* is a distinct geometry among the input rows: a polygon, or a point that observes the unit under it."""

    units: Units
    shares: sparse.csr_array  # (places, units): the part of each unit that lies in each place
    is_point: Bools  # of each place
    place: Ints  # of each input row; -1 without a geometry
    mass: str | None  # the units' column that weighs them in a mean, if the caller named one

    @cached_property
    def covered(self) -> Array:
        """The share of each unit that lies in some polygon."""
        total = (~self.is_point).astype(float) @ self.shares
        return np.where(total > 1 - WHOLE, 1.0, total)

    @property
    def extent(self) -> Array:
        """The share of each unit that results are for. A grid's cells end at the zones' outer border."""
        return np.ones(len(self.units.xy)) if self.units.grid is None else self.covered
