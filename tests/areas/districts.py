"""Simulated cells, and irregular districts made of them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from affine import Affine
from scipy import ndimage, spatial, special

import cfgeo

COUNTS = "cases ~ x + offset(log(pop))"
CRS = 32654
WEST = 500_000
SOUTH = 3_950_000
SIZE = 500


def smooth(rng, side, width):
    values = ndimage.gaussian_filter(rng.normal(size=(side, side)), width, mode="wrap").ravel()
    return (values - values.mean()) / values.std()


def town(seed=0, side=20, count=40, field=0.6):
    """Cells with their truth and three responses, and the districts' totals."""
    rng = np.random.default_rng(seed)
    row, column = np.indices((side, side)).reshape(2, -1)
    west, south = WEST + SIZE * column, SOUTH + SIZE * row
    x = 0.7 * smooth(rng, side, 1.5) + 0.7 * rng.normal(size=side**2)
    pop = np.ceil(200 * np.exp(0.8 * smooth(rng, side, 1.5)))
    eta = -3.5 + 0.5 * x + field * smooth(rng, side, 3)
    centres = np.column_stack([west, south])
    zone = spatial.KDTree(centres[rng.choice(side**2, count, replace=False)] + rng.random((count, 2))).query(centres)[1]
    columns = {"x": x, "pop": pop, "eta": eta, "zone": zone, "cases": rng.poisson(pop * np.exp(eta))}
    columns |= {
        "ill": rng.binomial(pop.astype(int), special.expit(eta + 2)),
        "score": eta + rng.normal(0, 0.3, side**2),
    }
    cells = gpd.GeoDataFrame(columns, geometry=shapely.box(west, south, west + SIZE, south + SIZE), crs=CRS)
    cells.index = rng.permutation(len(cells)) + 1000
    zones = cells.dissolve("zone", aggfunc={"cases": "sum", "ill": "sum", "score": "mean", "pop": "sum"})
    return cells, zones.rename(columns={"pop": "people"})


def units_of(cells):
    return cells[["x", "pop", "geometry"]]


def fit(zones, formula=COUNTS, family="poisson", **keywords):
    return cfgeo.fit(zones, formula, family, threads=1, progress=False, **keywords)


def yearly(cells, zones, years=(2020, 2021, 2022, 2023), seed=0):
    """The districts in each year, with a risk that grows by a fifth a year and shifts from place to place."""
    rng = np.random.default_rng(seed)
    tables = []
    for step, year in enumerate(years):
        eta = cells["eta"] + 0.2 * step + 0.15 * smooth(rng, int(len(cells) ** 0.5), 3)
        cases = cells.assign(cases=rng.poisson(cells["pop"] * np.exp(eta))).groupby("zone")["cases"].sum()
        tables.append(zones.assign(year=year, cases=cases, people=zones["people"] + step, holiday=step % 2))
    return pd.concat(tables).reset_index()


def raster_of(cells, path, names=("x", "pop")):
    """A GeoTIFF with a band for each column."""
    side = int(len(cells) ** 0.5)
    layers = {name: cells[name].to_numpy(float).reshape(side, side)[::-1] for name in names}
    return cfgeo.Surface(layers, Affine(SIZE, 0, WEST, 0, -SIZE, SOUTH + side * SIZE), CRS).to_geotiff(path)
