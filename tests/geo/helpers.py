"""Small simulated data and models for the tests of grids and their output."""

from contextlib import contextmanager
from functools import cache

import geopandas as gpd
import numpy as np
import rasterio
import shapely

import cfgeo
from cfgeo._covariates.cells import grid_samplers
from cfgeo._covariates.roles import Roles
from cfgeo._covariates.sources import find_sources
from cfgeo._fit.inputs import with_covariates
from cfgeo._geo.masks import Mask
from cfgeo.errors import warn

WEST, SOUTH, CRS = 380_000, 390_000, 27700


def scatter(west, south, east, north, crs, n=300, seed=0):
    rng = np.random.default_rng(seed)
    return gpd.GeoSeries.from_xy(rng.uniform(west, east, n), rng.uniform(south, north, n), crs=crs)


def squares(columns, rows, size=500, west=WEST, south=SOUTH, crs=CRS):
    x, y = (a.ravel() for a in np.meshgrid(west + size * np.arange(columns), south + size * np.arange(rows)))
    return gpd.GeoSeries(shapely.box(x, y, x + size, y + size), crs=crs)


def with_response(geometry, seed=0):
    """A smooth field over the data's extent, a covariate `x`, a category `use`, a Gaussian `y` and counts."""
    rng, n = np.random.default_rng(seed), len(geometry)
    corner = geometry.bounds.to_numpy()[:, :2]
    u, v = ((corner - corner.min(axis=0)) / np.ptp(corner, axis=0)).T
    x, pop, use = rng.normal(size=n), rng.uniform(100, 900, n), rng.integers(1, 4, n)
    link = 0.4 * x + np.sin(5 * u) + np.cos(4 * v) / 2 + 0.2 * use
    columns = {"x": x, "pop": pop, "use": use, "y": link + rng.normal(0, 0.2, n)}
    return gpd.GeoDataFrame(columns | {"cases": rng.poisson(pop / 100 * np.exp(link))}, geometry=geometry.array)


@cache
def cells():
    """20 x 12 cells of 500 m, without the north-west corner."""
    grid = squares(20, 12)
    keep = (grid.bounds.minx >= WEST + 2000) | (grid.bounds.miny < SOUTH + 4500)
    return with_response(grid[keep].reset_index(drop=True))


@cache
def cell_model():
    return cfgeo.fit(cells(), "cases ~ x + offset(log(pop))", family="poisson")


@cache
def points():
    return with_response(scatter(WEST, SOUTH, WEST + 10_000, SOUTH + 6000, CRS))


@cache
def point_model(formula="y ~ x"):
    return cfgeo.fit(points(), formula)


def centres(surface):
    """The centre of every pixel, row by row, from rasterio's reading of the transform."""
    rows, columns = np.indices(surface.shape).reshape(2, -1)
    return gpd.GeoSeries.from_xy(*rasterio.transform.xy(surface.transform, rows, columns), crs=surface.crs)


def sample_covariates(geometry, covariates, names, categorical=()):
    """The sampled columns alone, by position."""
    table = with_covariates(gpd.GeoDataFrame(geometry=geometry), covariates, names, dict.fromkeys(categorical, ()))
    return table.drop(columns="geometry").reset_index(drop=True)


def on_cells(grid, source, categorical=False):
    """What each cell of a `Grid` gets from the source, row by row."""
    roles = Roles(["x"], {"x": ()} if categorical else {})
    (sampler,) = grid_samplers(find_sources({"x": source}, roles), roles, grid, grid.crs)
    values = np.empty(grid.shape)
    for tile in grid.whole.tiles():
        values[tile] = sampler(Mask(grid, grid.crs).select(tile), warn)["x"].reshape(tile.shape)
    return values.ravel()


def cells_as_polygons(grid):
    return gpd.GeoSeries(grid.boxes(*np.indices(grid.shape).reshape(2, -1)), crs=grid.crs)


@contextmanager
def in_memory(values, transform, crs=CRS):
    """An open dataset that has no file."""
    with rasterio.MemoryFile() as file:
        write_raster(file.name, {None: values}, transform, crs)
        with rasterio.open(file.name) as dataset:
            yield dataset


def write_raster(path, bands, transform, crs=CRS, nodata=None, dtype="float64", **options):
    """`bands` maps names to arrays; a name of None leaves its band unnamed."""
    stack = np.array(list(bands.values()), dtype)
    count, height, width = stack.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, transform, dtype, nodata, **options) as raster:
        raster.write(stack)
        raster.descriptions = tuple(bands)
    return path
