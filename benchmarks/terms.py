"""A model with a group, two curves and a varying slope, on simulated data: beside a plain fit, GPBoost and mgcv.

    python benchmarks/terms.py [cost] [peers] [large] [--rows 20000] [--seeds 5] [--families gaussian poisson]

`cost` is the CPU time of `cfgeo.fit` against that of a plain fit to the same rows. `peers` is the CPU time to fit and
to predict with standard errors at 2,000 new sites, and the error of the linear predictor there. `large` fits a
million rows in 100,000 groups. All run on one thread.
"""

import argparse
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from peers import available, print_table, rscript
from scipy import interpolate, special
from shape import matern
from survey_designs import SIDE, table

import cfgeo

PLAIN = "y ~ x + u + v"
TERMS = "y ~ svc(x) + s(u) + s(v) + (1 | g)"
GROUPS = 200
NEW = 2000

_BAM = """
suppressMessages(library(mgcv)); a <- commandArgs(TRUE); d <- read.csv(a[1]); d$g <- factor(d$g)
start <- sum(proc.time()[1:2])
m <- bam(y ~ s(east, north, bs = "gp", k = 500) + s(east, north, by = x, bs = "gp", k = 100) + s(u) + s(v) +
         s(g, bs = "re"), family = a[2], data = d[d$test == 0, ], discrete = TRUE)
p <- predict(m, d[d$test == 1, ], se.fit = TRUE)
write.csv(data.frame(link = p$fit, sd = p$se.fit, seconds = sum(proc.time()[1:2]) - start), a[1])
"""


def simulate(rows: int, family: str, seed: int):
    """Matérn fields for the level and the slope of `x`, a wave in `u`, a parabola in `v`, and scattered groups."""
    rng = np.random.default_rng(seed)
    count = rows + NEW
    xy = rng.uniform(0, SIDE, (count, 2))
    x = rng.standard_normal(count)
    u, v = rng.random((2, count))
    g = rng.integers(0, GROUPS, count)
    link = 0.5 + 0.7 * matern(xy, 800, rng) + x * (0.5 + 0.3 * matern(xy, 2500, rng))
    link += 0.5 * np.sin(6 * u) + v**2 + rng.normal(0, 0.4, GROUPS)[g]
    y = {
        "gaussian": lambda: rng.normal(link, 0.7),
        "poisson": lambda: rng.poisson(np.exp(link)),
        "binomial": lambda: rng.binomial(1, special.expit(link)),
    }[family]()
    return table(xy, y=y, x=x, u=u, v=v, g=g, link=link, test=np.arange(count) >= rows)


def fit(data, formula: str, family: str):
    return cfgeo.fit(data[~data.test], formula, family, threads=1, progress=False)


def cost(arguments: argparse.Namespace) -> None:
    """The two fits take turns, and each one's better time of two counts."""
    rows = {}
    for family in arguments.families:
        times = np.empty((arguments.seeds, 2, 2))
        for seed in range(arguments.seeds):
            data = simulate(arguments.rows, family, seed)
            for turn, which in np.ndindex(2, 2):
                start = time.process_time()
                fit(data, (PLAIN, TERMS)[which], family)
                times[seed, turn, which] = time.process_time() - start
        plain, terms = times.min(axis=1).T
        ratio = terms / plain
        rows[family] = {"plain, s": np.median(plain), "terms, s": np.median(terms)}
        rows[family] |= {"median ratio": np.median(ratio), "least": ratio.min(), "most": ratio.max()}
    print_table(pd.DataFrame(rows).T.rename_axis("family"), 2)


def peers(arguments: argparse.Namespace) -> None:
    methods = {"cfgeo": _cfgeo, "bam": _bam, "gpboost": _gpboost}
    rows = {}
    for family in arguments.families:
        data = simulate(arguments.rows, family, 0)
        for name in available(list(methods)):
            with multiprocessing.get_context("spawn").Pool(1) as pool:  # so that a slow one can be stopped
                try:
                    link, sd, seconds = pool.apply_async(methods[name], (data, family)).get(arguments.limit)
                except multiprocessing.TimeoutError:
                    print(f"{name} took over {arguments.limit} s for the {family} data.", flush=True)
                    continue
            error = link - data.link[data.test].to_numpy()
            scores = {"seconds": seconds, "RMSE": np.sqrt(np.mean(error**2))}
            rows[f"{family}, {name}"] = scores | {"coverage": np.mean(np.abs(error) < 1.96 * sd)}
    print_table(pd.DataFrame(rows).T.rename_axis("case"))


def large(arguments: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, SIDE, (1_000_000, 2))
    g = rng.integers(0, 100_000, len(xy))
    link = np.sin(xy[:, 0] / 300) * np.cos(xy[:, 1] / 500) + rng.normal(0, 0.4, 100_000)[g]
    data = table(xy, y=rng.normal(link, 0.7), g=g, test=False)
    fit(data.head(20_000), "y ~ (1 | g)", "gaussian")  # loads the kernels
    rows = {}
    for formula in ("y ~ 1", "y ~ (1 | g)"):
        start = time.process_time()
        model = fit(data, formula, "gaussian")
        rows[formula] = {"seconds": time.process_time() - start, "SD of groups": model.variances.sd.get("(1 | g)")}
    print_table(pd.DataFrame(rows, dtype=float).T.rename_axis("formula"))


def _cfgeo(data, family):
    fit(data.head(2000), TERMS, family).predict(data.head(), threads=1)  # loads the kernels
    start = time.process_time()
    out = fit(data, TERMS, family).predict(data[data.test], layers=["link", "link_sd"], threads=1)
    return out.link.to_numpy(), out.link_sd.to_numpy(), time.process_time() - start


def _bam(data, family):
    columns = pd.DataFrame(data[["y", "x", "u", "v", "g", "test"]]).astype(float)
    columns[["east", "north"]] = _kilometres(data)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        columns.to_csv(path, index=False)
        rscript(_BAM, str(path), family)
        out = pd.read_csv(path)
    return out.link.to_numpy(), out.sd.to_numpy(), out.seconds[0]


def _gpboost(data, family):
    """It has no penalised curves, so each is a cubic regression spline with seven coefficients.

    Version 1.8 cannot build groups and a varying slope together under Vecchia's approximation. So the groups are fixed.
    """
    import gpboost

    knots = np.r_[[0] * 3, np.linspace(0, 1, 6), [1] * 3]
    splines = [interpolate.BSpline.design_matrix(data[name], knots, 3).toarray()[:, 1:] for name in "uv"]
    design = np.column_stack([np.eye(GROUPS)[data.g], data.x, *splines])
    xy = _kilometres(data)
    x = data[["x"]].to_numpy()
    new = data.test.to_numpy()
    start = time.process_time()
    model = gpboost.GPModel(
        gp_coords=xy[~new],
        gp_rand_coef_data=x[~new],
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        likelihood="bernoulli_logit" if family == "binomial" else family,
        num_parallel_threads=1,
    )
    model.fit(y=data.y.to_numpy(float)[~new], X=design[~new])
    out = model.predict(
        gp_coords_pred=xy[new],
        gp_rand_coef_data_pred=x[new],
        X_pred=design[new],
        predict_response=False,
        predict_var=True,
    )
    return out["mu"], np.sqrt(out["var"]), time.process_time() - start


def _kilometres(data):
    xy = data.get_coordinates().to_numpy()
    return (xy - xy.mean(axis=0)) / 1000


def main() -> None:
    parts = {"cost": cost, "peers": peers, "large": large}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--families", nargs="+", default=["gaussian", "poisson", "binomial"])
    parser.add_argument("--limit", type=int, default=600, help="seconds after which a method is stopped")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
