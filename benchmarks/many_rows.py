"""The short cuts of large fits against the same fits without them, on simulated designs that are hard for a pilot.

    python benchmarks/many_rows.py              # a pilot against none, at 150,000 rows
    python benchmarks/many_rows.py --lean       # eight lanes against sixteen, at 500,000 rows

Errors are of the link at 4,000 new sites, and times are CPU seconds on one thread. Each row is a mean over the seeds.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from unittest import mock

import geopandas as gpd
import numpy as np
import pandas as pd
from peers import print_table
from scipy import ndimage, spatial, special

import cfgeo
from cfgeo._core.crossfit import lean, pilot

SIDE = 10_000.0
CORNER = np.array([400_000.0, 4_000_000.0])
NEW = 4000
_CELLS = 1500


@dataclass(frozen=True)
class Design:
    family: str = "poisson"
    intercept: float = 0.0
    rough: float = 0.7  # the SD of a field with a radius of 30 m
    smooth: float = 0.5  # and of 600 m
    hot_spots: int = 0  # each raises the link by 4, over 60 m


DESIGNS = {
    "Counts": Design(),
    "Counts, a smooth field": Design(rough=0.0),
    "Counts, mostly 0": Design(intercept=-1.0),
    "Rare counts": Design(intercept=-4.0),
    "Rare counts, a smooth field": Design(intercept=-4.0, rough=0.0),
    "Counts up to 100,000s": Design(rough=2.1, smooth=1.5),
    "Counts, four hot spots": Design(rough=0.0, hot_spots=4),
    "0s and 1s": Design("binomial"),
    "Gaussian": Design("gaussian"),
}


def _field(rng: np.random.Generator, xy: np.ndarray, radius: float) -> np.ndarray:
    noise = np.fft.rfft2(rng.standard_normal((_CELLS, _CELLS)))
    grid = np.fft.irfft2(ndimage.fourier_gaussian(noise, radius * _CELLS / SIDE, _CELLS))
    return ndimage.map_coordinates(grid / grid.std(), xy.T * _CELLS / SIDE, mode="grid-wrap")


def simulate(design: Design, rows: int, seed: int) -> gpd.GeoDataFrame:
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, SIDE, (rows + NEW, 2))
    x = rng.standard_normal(len(xy))
    link = design.intercept + 0.5 * x + design.rough * _field(rng, xy, 30) + design.smooth * _field(rng, xy, 600)
    if design.hot_spots:
        distance = spatial.KDTree(rng.uniform(0, SIDE, (design.hot_spots, 2))).query(xy)[0]
        link += 4 * np.exp(-((distance / 60) ** 2) / 2)
    draw = {
        "poisson": lambda: rng.poisson(np.exp(link)),
        "binomial": lambda: rng.binomial(1, special.expit(link)),
        "gaussian": lambda: rng.normal(link),
    }
    points = gpd.points_from_xy(*(xy + CORNER).T, crs=32654)
    return gpd.GeoDataFrame({"y": draw[design.family](), "x": x, "link": link}, geometry=points)


def measure(data: gpd.GeoDataFrame, family: str) -> pd.Series:
    start = time.process_time()
    model = cfgeo.fit(data[:-NEW], "y ~ x", family, threads=1, progress=False)
    predicted = model.predict(data[-NEW:], threads=1)
    seconds = time.process_time() - start
    error = predicted.link - data.link[-NEW:]
    coverage = 100 * np.mean(np.abs(error) < 1.96 * predicted.link_sd)
    return pd.Series({"seconds": seconds, "RMSE": np.sqrt(np.mean(error**2)), "coverage": coverage})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--lean", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    module, rows = (lean, lean.LEAST_ROWS) if arguments.lean else (pilot, 150_000)
    warnings.simplefilter("ignore", cfgeo.CfgeoWarning)
    measure(simulate(Design(), 2000, 0), "poisson")  # loads the compiled kernels
    table = {}
    for name, design in DESIGNS.items():
        runs = []
        for seed in range(arguments.seeds):
            data = simulate(design, rows, seed)
            with mock.patch.object(module, "LEAST_ROWS", np.inf):
                without = measure(data, design.family)
            runs.append(pd.concat([measure(data, design.family), without.add_suffix(", without")]))
        table[name] = pd.DataFrame(runs).mean()
    print_table(pd.DataFrame(table).T.rename_axis("case"))


if __name__ == "__main__":
    main()
