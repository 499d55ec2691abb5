"""The coverage of 95 % intervals for zone totals by period and for changes, on simulated data.

    python benchmarks/time_intervals.py [--seeds 30] [DESIGN ...]

The truth is not the model's own: Matern fields on 20 x 20 cells of 1 km, drawn exactly. One lasts; another, and a level
common to all places, follow first-order autoregressions. Sixteen zones of 25 cells are totalled at every period.
"""

import argparse
import warnings
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

import cfgeo

SIDE = 20
AHEAD = 2  # periods that are forecast
CELLS = np.indices((SIDE, SIDE)).reshape(2, -1).T.astype(float)


@dataclass(frozen=True)
class Design:
    family: str
    periods: int = 10
    memory: float = 3.0  # in periods
    seen: float = 1.0  # the share of the cells that each period observes, chosen afresh
    rough: bool = False  # exponential covariances, in place of Matern 3/2
    mean: float = 3.0  # of a count


DESIGNS = {
    "panel": Design("poisson"),
    "rare": Design("poisson", mean=0.3),
    "two periods": Design("poisson", periods=2),
    "no memory": Design("poisson", memory=0.1),
    "rough": Design("poisson", rough=True),
    "surveys": Design("gaussian", seen=0.25),
    "negbin surveys": Design("negbin", seen=0.5),
}


def squares(corners, side):
    west, south = (400_000 + 1000 * corners).T
    return gpd.GeoDataFrame(geometry=shapely.box(west, south, west + 1000 * side, south + 1000 * side), crs=27700)


def fields(rng, count, length, rough):
    u = cdist(CELLS, CELLS) / length
    covariance = np.exp(-u) if rough else (1 + np.sqrt(3) * u) * np.exp(-np.sqrt(3) * u)
    return rng.standard_normal((count, len(CELLS))) @ np.linalg.cholesky(covariance).T


def simulate(design, rng):
    """The cells, the observed rows, and the true linear predictor of each period and cell."""
    count = design.periods + AHEAD
    new = 0.4 * fields(rng, count, 3.0, design.rough) + 0.25 * rng.standard_normal((count, 1))
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    changing = np.linalg.cholesky(np.exp(-lags / design.memory)) @ new
    cells = squares(CELLS, 1).assign(x=rng.standard_normal(len(CELLS)))
    link = np.log(design.mean) + 0.3 * cells["x"].to_numpy() + 0.5 * fields(rng, 1, 4.0, design.rough) + changing
    past = link[: design.periods].ravel()
    if design.family == "gaussian":
        y = rng.normal(past, 0.4)
    else:
        y = rng.poisson(np.exp(past) * (rng.gamma(4, 1 / 4, len(past)) if design.family == "negbin" else 1))
    rows = pd.concat([cells.assign(t=t) for t in range(design.periods)], ignore_index=True).assign(y=y)
    return cells, rows[rng.random(len(rows)) < design.seen], link


def coverage(design, seed):
    cells, rows, link = simulate(design, np.random.default_rng(seed))
    model = cfgeo.fit(rows, "y ~ x", design.family, time="t", progress=False)
    corners, zone = np.unique(CELLS // 5 * 5, axis=0, return_inverse=True)
    mean = link if design.family == "gaussian" else np.exp(link)
    truth = np.concatenate([np.bincount(zone.ravel(), period) for period in mean])
    totals = model.aggregate(squares(corners, 5), cells, time=range(len(link)), draws=400, progress=False)
    covered = (totals["pred_lower"] <= truth) & (truth <= totals["pred_upper"])
    last = design.periods - 1
    out = {"totals": covered[totals["t"] <= last].mean(), "forecast totals": covered[totals["t"] > last].mean()}
    spans = {"one step": (last - 1, last), "first to last": (0, last), "into forecast": (last, last + AHEAD)}
    for name, (start, end) in spans.items():
        change = model.change(start, end, cells, draws=128, progress=False)
        true = link[end] - link[start]
        out[name] = ((change["change_lower"] <= true) & (true <= change["change_upper"])).mean()
    return out


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), metavar="DESIGN", help=", ".join(DESIGNS))
    parser.add_argument("--seeds", type=int, default=30)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cfgeo.CfgeoWarning)
    print("Coverage in per cent, with its standard error over the seeds")
    for name in options.designs:
        runs = 100 * pd.DataFrame([coverage(DESIGNS[name], seed) for seed in range(options.seeds)])
        figures = (f"{column} {runs[column].mean():.1f} ({runs[column].sem():.1f})" for column in runs)
        print(f"{name:15}", "  ".join(figures), flush=True)


if __name__ == "__main__":
    main()
