"""Write data/city.gpkg: a simulated metropolis in 500 m cells. Nothing in it is real.

Run `python data/scripts/make_city.py` from the top of the repository. Lengths below are in kilometres from the
south-west corner.
"""

from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from scipy import ndimage, special
from scipy.spatial import KDTree

SEED = 2020
CELL = 0.5
ROWS, COLUMNS = 76, 112
CRS, CORNER = "EPSG:32654", (480_000, 3_700_000)  # open sea, so that no real place gets a made-up risk
COEFFICIENTS = {"Intercept": -5.6, "pop": 0.9, "com": 0.45, "ind": 0.25, "station": -0.1}

# x, y, radius, weight; the first is the city centre
CENTRES = [(35, 18, 5.5, 1.0), (27, 21, 2.2, 0.75), (31, 27, 2.0, 0.6), (25, 11, 2.4, 0.55), (12, 22, 2.2, 0.5)]
CENTRES += [(46, 25, 2.2, 0.45)]
RAIL = [
    [(35, 18), (27, 21), (19, 21), (12, 22), (4, 25)],
    [(35, 18), (31, 14), (25, 11), (18, 7)],
    [(35, 18), (31, 27), (27, 35)],
    [(35, 18), (40, 22), (46, 25), (53, 25)],
    [(35, 18), (37, 26), (41, 34)],
    [(27, 21), (20, 15), (10, 13)],
    [(27, 21), (21, 28), (15, 32)],
    [(25, 11), (27, 21), (31, 27), (38, 28), (46, 25)],
]

EAST, NORTH = np.meshgrid((np.arange(COLUMNS) + 0.5) * CELL, (np.arange(ROWS) + 0.5) * CELL)


def smooth_noise(rng, bandwidth):
    noise = ndimage.gaussian_filter(rng.normal(size=(3 * ROWS, 3 * COLUMNS)), bandwidth / CELL, mode="wrap")
    return standardise(noise[:ROWS, :COLUMNS])


def standardise(values):
    return (values - values.mean()) / values.std()


def geography(rng):
    """The cells on land, and how far each lies from the bay."""
    outline = np.hypot((EAST - 28) / 26, (NORTH - 19.5) / 17) + 0.06 * smooth_noise(rng, 2.0)
    shore = 10 * np.hypot((EAST - 42) / 8.5, (NORTH - 5) / 12) - 10 + 0.6 * smooth_noise(rng, 1.0)
    patches, _ = ndimage.label((outline < 1) & (shore > 0))
    return patches == patches[int(18 / CELL), int(35 / CELL)], shore


def station_distance():
    lines = [shapely.LineString(stops) for stops in RAIL]
    stations = [line.interpolate(along) for line in lines for along in np.arange(0, line.length, 1.7)]
    return KDTree(shapely.get_coordinates(stations)).query(np.dstack([EAST, NORTH]))[0]


def make_city():
    rng = np.random.default_rng(SEED)
    land, shore = geography(rng)
    station = station_distance()
    urban = sum(weight * np.exp(-np.hypot(EAST - x, NORTH - y) / (1.6 * r)) for x, y, r, weight in CENTRES)
    pop = 5.5 + 2.3 * urban + 0.8 * np.exp(-station / 1.2) + 0.2 * smooth_noise(rng, 0.8)
    pop += rng.normal(0, 0.25, pop.shape)
    com = rng.random(pop.shape) < special.expit(-4 + 3.2 * urban + 3.5 * np.exp(-station / 0.6))
    ind = ~com & (smooth_noise(rng, 0.6) + 2.6 * np.exp(-np.abs(shore) / 2) > 1.6)
    table = {"pop": pop.round(3), "com": com.astype("int32"), "ind": ind.astype("int32"), "station": station.round(3)}
    table = {name: values[land] for name, values in table.items()}

    large = (0.5 * standardise(smooth_noise(rng, 7.0)[land])).round(4)
    small = (0.4 * standardise(smooth_noise(rng, 0.9)[land])).round(4)
    link = COEFFICIENTS["Intercept"] + sum(COEFFICIENTS[name] * table[name] for name in table) + large + small
    x, y = CORNER[0] + 1000 * EAST[land], CORNER[1] + 1000 * NORTH[land]
    half = 500 * CELL
    return gpd.GeoDataFrame(
        {"cases": rng.poisson(np.exp(link)).astype("int32"), **table, "true_large": large, "true_small": small},
        geometry=shapely.box(x - half, y - half, x + half, y + half),
        crs=CRS,
    )


if __name__ == "__main__":
    path = Path(__file__).parents[1] / "city.gpkg"
    path.unlink(missing_ok=True)
    about = {"SPATIAL_INDEX": "NO", "DESCRIPTION": "Simulated data. No real place, person or case."}
    make_city().to_file(path, layer="city", dataset_options={"VERSION": "1.2"}, layer_options=about)
