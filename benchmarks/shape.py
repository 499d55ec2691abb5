"""The field that adapts: what it gains where the truth has a shape, and how often it finds one where there is none.

    python benchmarks/shape.py [--seeds 20] [--rows 1500] [--only TEXT]

Each data set is fitted with the defaults and with `anisotropy=False, regional=False`. `error` is the ratio of their
RMSEs on the link scale at new sites, `cover` how often the default's 95 % interval holds the truth, and `time` the
ratio of their CPU times. `stretched` and `regional` are the shares of fits that found each; `ratio` is the median.
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from cfgeo._core import engine
from cfgeo._core.arrays import Array
from cfgeo._core.families import get_family
from cfgeo._core.predict import predict
from cfgeo._core.types import Options, Problem

SIDE = 10_000.0
NEW = 1000
WAVES = 4000


@dataclass(frozen=True)
class Case:
    family: str = "gaussian"
    ratio: float = 1.0
    calm: float = 1.0  # the SD of the fine field in one part of the map, where the rest has 1
    sites: str = "even"
    noise: str = "normal"
    rows: int | None = None


CASES = {
    "plain": Case(),
    "plain, counts": Case("poisson"),
    "plain, 0/1": Case("binomial"),
    "plain, 60 sites": Case(rows=60),
    "plain, on a line": Case(sites="line"),
    "plain, transects": Case(sites="transects"),
    "plain, towns": Case(sites="towns"),
    "plain, heavy tails": Case(noise="heavy"),
    "plain, an outlier": Case(noise="outlier"),
    "plain, regional noise": Case(noise="regional"),
    "ratio 1.5": Case(ratio=1.5),
    "ratio 4": Case(ratio=4),
    "ratio 4, counts": Case("poisson", ratio=4),
    "ratio 4, 0/1": Case("binomial", ratio=4),
    "ratio 4, transects": Case(ratio=4, sites="transects"),
    "ratio 4, towns": Case(ratio=4, sites="towns"),
    "regions": Case(calm=0.15),
    "regions, mild": Case(calm=0.5),
    "regions, counts": Case("poisson", calm=0.15),
    "regions, towns": Case(calm=0.15, sites="towns"),
    "regions and ratio 4": Case(calm=0.15, ratio=4),
}


def matern(xy: Array, length: float, rng: np.random.Generator) -> Array:
    """A Matérn field of smoothness 3/2 and unit variance, as a sum of waves from its spectrum."""
    frequency = rng.normal(size=(2, WAVES)) / np.sqrt(rng.chisquare(3, WAVES) / 3) / length
    phase = np.float32(xy) @ np.float32(frequency) + np.float32(rng.uniform(0, 2 * np.pi, WAVES))
    return np.sqrt(2 / WAVES) * np.cos(phase).sum(axis=1, dtype=float)


def sites(kind: str, rows: int, rng: np.random.Generator) -> Array:
    xy = rng.uniform(0, SIDE, (rows + NEW, 2))
    if kind == "line":
        xy[:, 1] = 0.6 * xy[:, 0]
    if kind == "transects":
        xy[:rows, 1] = np.round(xy[:rows, 1], -3)
    if kind == "towns":
        urban = rng.uniform(0, SIDE, (8, 2))[rng.integers(0, 8, len(xy))] + rng.normal(0, 300, xy.shape)
        xy = np.where(rng.random((len(xy), 1)) < 0.7, urban, xy)
    return xy


def simulate(case: Case, rows: int, rng: np.random.Generator) -> tuple[Problem, Array, Array]:
    """The training rows, the new sites and their true linear predictor."""
    xy = sites(case.sites, rows, rng)
    angle = rng.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    round_xy = xy @ turn * np.array([case.ratio**-0.5, case.ratio**0.5])
    inside = special.expit((np.linalg.norm(xy - rng.uniform(0, SIDE, 2), axis=1) - 0.5 * SIDE) / -400)
    fine = (case.calm + (1 - case.calm) * inside) * matern(round_xy, 500, rng)
    link = 0.5 + 0.6 * matern(round_xy, 3000, rng) + fine
    noise = {
        "normal": rng.normal(0, 0.5, len(xy)),
        "heavy": 0.35 * rng.standard_t(2.5, len(xy)),
        "outlier": rng.normal(0, 0.5, len(xy)) + 25 * (np.arange(len(xy)) == 0),
        "regional": rng.normal(0, 0.25 + 0.75 * inside),
    }[case.noise]
    y = {
        "gaussian": link + noise,
        "poisson": rng.poisson(np.exp(link)),
        "binomial": rng.binomial(1, special.expit(link)),
    }
    ones = np.ones(rows)
    problem = Problem(xy[:rows], ones[:, None], 1.0 * y[case.family][:rows], 0 * ones, ones, get_family(case.family))
    return problem, xy[rows:], link[rows:]


def measure(case: Case, rows: int, seed: int) -> dict[str, float]:
    problem, xy, truth = simulate(case, case.rows or rows, np.random.default_rng(seed))
    out = {}
    for name, adapts in (("plain", False), ("default", True)):
        start = time.process_time()
        fit = engine.fit(problem, Options(threads=1, anisotropy=adapts, regional=adapts))
        out[f"{name} time"] = time.process_time() - start
        found = predict(fit, xy, np.ones((NEW, 1)), None, columns=["link", "link_sd"])
        out[name] = np.mean((found["link"] - truth) ** 2)
    scales = fit.estimate.field.scales
    stretch = scales.ladder.stretch
    out["cover"] = np.mean(np.abs(found["link"] - truth) < 1.96 * found["link_sd"])
    out["regional"] = scales.regions is not None
    return out | {"stretched": stretch is not None, "ratio": stretch.ratio if stretch else 1.0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--rows", type=int, default=1500)
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    args = parser.parse_args()
    measure(CASES["regions and ratio 4"], args.rows, 0)  # loads the kernels
    table = {}
    for name, case in CASES.items():
        if args.only in name:
            runs = pd.DataFrame([measure(case, args.rows, seed) for seed in range(args.seeds)])
            mean = runs.mean()
            table[name] = {
                **mean[["stretched", "regional"]],
                "ratio": runs.ratio.median(),
                "error": np.sqrt(mean["default"] / mean["plain"]),
                "cover": mean["cover"],
                "time": mean["default time"] / mean["plain time"],
            }
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    main()
