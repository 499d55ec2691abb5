"""Fits to the totals of zones: the accuracy and coverage of fine maps, and the time of large fits.

    python benchmarks/areas.py accuracy     # about five minutes
    python benchmarks/areas.py real         # real counties, merged into larger zones and taken apart again
    python benchmarks/areas.py speed        # 3,000 zones over a million cells, beside a plain fit of the cells

The simulated truths are Matern fields, which the model does not contain exactly. Each timed case runs in a new
process, once compiled, on one thread. Its time is CPU time, and its memory the peak resident size, data included.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from affine import Affine
from scipy import spatial, special
from speed import peak_memory

import cfgeo

CRS = 32654
WEST = 300_000
NORTH = 4_200_000
SIZE = 250  # metres across a cell

# The smoothness and the length, in cells, of the field; and the SD of each cell's own effect, which no zone shows.
TRUTHS = {"smooth": (1.5, 12, 0.0), "patchy": (1.5, 4, 0.0), "rough": (0.5, 8, 0.0), "speckled": (1.5, 8, 0.3)}
FORMULAS = {
    "poisson": "y ~ x + offset(log(pop))",
    "negbin": "y ~ x + offset(log(pop))",
    "binomial": "cbind(y, pop - y) ~ x",
    "gaussian": "y ~ x",
}
SIDE = 40  # cells, in the study of accuracy
BLOCK = 5  # cells across the squares that serve as another set of zones


def matern(rng: np.random.Generator, side: int, smoothness: float, length: float) -> np.ndarray:
    """A field of unit variance, from its spectrum on a torus that is wide enough not to wrap."""
    wide = side + int(8 * length)
    frequency = (2 * np.pi * np.fft.fftfreq(wide)) ** 2
    power = (2 * smoothness / length**2 + frequency + frequency[:, None]) ** -(smoothness + 1)
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=(wide, wide))) * np.sqrt(power / power.mean())).real
    return field[:side, :side].ravel()


def simulate(side: int, zones: int, truth: str, family: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The cells, row by row from the north-west, and the centres of the zones, which are smaller where people live."""
    rng = np.random.default_rng([seed, zones, list(TRUTHS).index(truth)])
    smoothness, length, speckle = TRUTHS[truth]
    row, column = np.indices((side, side)).reshape(2, -1)
    cells = pd.DataFrame({"east": WEST + SIZE * (column + 0.5), "north": NORTH - SIZE * (row + 0.5)})
    cells["x"] = 0.7 * matern(rng, side, 1.5, 2.5) + 0.7 * rng.normal(size=side**2)
    cells["pop"] = pop = np.ceil(100 * np.exp(matern(rng, side, 1.5, 2.5)))
    field = 0.7 * matern(rng, side, smoothness, length) + speckle * rng.normal(size=side**2)
    cells["link"] = link = -4 + 0.5 * cells["x"] + field
    if family == "gaussian":
        cells["mean"] = link
        cells["y"] = rng.normal(link, 0.5)
    elif family == "binomial":
        cells["mean"] = pop * special.expit(link)
        cells["y"] = rng.binomial(pop.astype(int), special.expit(link))
    else:
        cells["mean"] = pop * np.exp(link)
        cells["y"] = rng.poisson(cells["mean"] * (rng.gamma(4, 1 / 4, side**2) if family == "negbin" else 1))
    xy = cells[["east", "north"]].to_numpy()
    centres = xy[rng.choice(side**2, zones, replace=False, p=pop**0.5 / np.sum(pop**0.5))] + rng.random((zones, 2))
    return cells.assign(zone=spatial.KDTree(centres).query(xy)[1], block=row // BLOCK * side + column // BLOCK), centres


def as_squares(cells: pd.DataFrame) -> gpd.GeoDataFrame:
    edges = [cells[axis] + side * SIZE / 2 for side in (-1, 1) for axis in ("east", "north")]
    return gpd.GeoDataFrame(cells, geometry=shapely.box(*edges), crs=CRS)


def score(family: str, truth: str, count: int, seed: int) -> dict[str, float]:
    """The RMSE and the first coverage are of the cells' linear predictors."""
    cells = as_squares(simulate(SIDE, count, truth, family, seed)[0])
    units = cells[["x", "pop", "geometry"]]
    zones = cells.dissolve("zone", {"y": "mean" if family == "gaussian" else "sum"}, method="coverage")
    model = cfgeo.fit(zones, FORMULAS[family], family, support=units, threads=1, progress=False)
    predicted = model.predict(units)
    error = predicted["link"] - cells["link"] - (np.log(cells["pop"]) if "offset" in model.formula else 0)
    blocks = cells.dissolve("block", {"mean": "sum"}, method="coverage")
    totals = model.aggregate(blocks, draws=200, progress=False)
    shared = model.downscale()
    observed = cells["y"] / cells["pop"] if family == "binomial" else cells["y"]
    scores = {
        "RMSE": np.sqrt(np.mean(error**2)),
        "cells covered": np.mean(error.abs() < 1.96 * predicted["link_sd"]),
        "totals covered": blocks["mean"].between(totals["pred_lower"], totals["pred_upper"]).mean(),
        "responses covered": observed.between(shared["obs_lower"] - 1e-9, shared["obs_upper"] + 1e-9).mean(),
    }
    if family == "poisson":
        scores["deviance / by population"] = against_population(cells, shared["pred"])
    return scores


def against_population(units: pd.DataFrame, mean: pd.Series) -> float:
    """The Poisson deviance of the `mean`, over that of sharing each zone's total by population."""
    sums = units.groupby("zone")[["y", "pop"]].transform("sum")
    by_population = sums["y"] * units["pop"] / sums["pop"]
    return special.kl_div(units["y"], mean).sum() / special.kl_div(units["y"], by_population).sum()


def real(seeds: int) -> None:
    """North Carolina's 100 counties, each merged with the nearest of 25 that are drawn at random."""
    counties = cfgeo.datasets.load("nc_sids").to_crs(32119)
    counties = counties.assign(y=counties["sids74"], pop=counties["births74"], x=counties.eval("nonwhite74 / births74"))
    xy = counties.centroid.get_coordinates().to_numpy()
    rows = []
    for seed in range(seeds):
        counties["zone"] = spatial.KDTree(np.random.default_rng(seed).choice(xy, 25, replace=False)).query(xy)[1]
        zones = counties.dissolve("zone", {"y": "sum"})
        shared = cfgeo.fit(
            zones, FORMULAS["poisson"], "poisson", support=counties[["x", "pop", "geometry"]]
        ).downscale()
        covered = counties["y"].between(shared["obs_lower"], shared["obs_upper"]).mean()
        rows.append(
            {"responses covered": covered, "deviance / by population": against_population(counties, shared["pred"])}
        )
    print(pd.DataFrame(rows).mean().round(3).to_string())


def accuracy(seeds: int) -> None:
    designs = [("poisson", truth, zones) for truth in TRUTHS for zones in (40, 150)]
    designs += [(family, "rough", 150) for family in FORMULAS if family != "poisson"]
    warnings.simplefilter("ignore", cfgeo.CfgeoWarning)
    means = {design: pd.DataFrame(score(*design, seed) for seed in range(seeds)).mean() for design in designs}
    print(pd.DataFrame(means).T.rename_axis(["family", "truth", "zones"]).round(3).to_string())


def timed_fit(case: str, side: int, count: int, folder: Path) -> float:
    """The zones are Voronoi polygons, so their borders cut through cells."""
    cells, centres = simulate(side, count, "rough", "poisson", 0)
    if case == "plain":
        data = gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells["east"], cells["north"]), crs=CRS)
        keywords = {}
    else:
        frame = shapely.box(WEST, NORTH - side * SIZE, WEST + side * SIZE, NORTH)
        polygons = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=frame))
        data = gpd.GeoDataFrame(geometry=shapely.intersection(polygons, frame), crs=CRS)
        zone = spatial.KDTree(centres).query(data.representative_point().get_coordinates())[1]
        data["y"] = np.bincount(cells["zone"], cells["y"])[zone]
        if case == "raster":
            layers = {name: cells[name].to_numpy().reshape(side, side) for name in ("x", "pop")}
            surface = cfgeo.Surface(layers, Affine(SIZE, 0, WEST, 0, -SIZE, NORTH), CRS)
            keywords = {"support": surface.to_geotiff(folder / f"cells-{side}.tif")}
        else:
            keywords = {"support": as_squares(cells)[["x", "pop", "geometry"]]}
    start = time.process_time()
    cfgeo.fit(data, FORMULAS["poisson"], "poisson", threads=1, **keywords)
    return time.process_time() - start


def speed(side: int, zones: int) -> None:
    rows = {}
    for case in ("plain", "raster", "polygons"):
        command = [sys.executable, __file__, "speed", "--side", str(side), "--zones", str(zones), "--case", case]
        rows[case] = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    table = pd.DataFrame(rows).T
    print(table.assign(**{"times plain": table["seconds"] / table["seconds"]["plain"]}).round(2).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["accuracy", "real", "speed"])
    parser.add_argument("--seeds", type=int, default=16, help="data sets for each design, but for speed")
    parser.add_argument("--side", type=int, default=1000, help="cells along each side, in the study of speed")
    parser.add_argument("--zones", type=int, default=3000, help="likewise")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.study == "accuracy":
        accuracy(arguments.seeds)
    elif arguments.study == "real":
        real(arguments.seeds)
    elif arguments.case is None:
        speed(arguments.side, arguments.zones)
    else:
        with tempfile.TemporaryDirectory() as folder:
            timed_fit(arguments.case, SIDE, 40, Path(folder))  # loads the compiled kernels
            seconds = timed_fit(arguments.case, arguments.side, arguments.zones, Path(folder))
        print(json.dumps({"seconds": seconds, "MB": peak_memory() / 1e6}))


if __name__ == "__main__":
    main()
