"""The cost of a fit in time, on simulated data: beside GPBoost's space-time model, and beside a static fit.

    python benchmarks/in_time.py [peers] [large] [--families gaussian poisson] [--limit 900]

`peers` is the CPU time to fit 10,000 rows and to predict 2,000 with standard errors. `large` fits 5,000 cells by 200
weeks, and a static field to a million rows. All run on one thread, each in a process of its own.
"""

import argparse
import multiprocessing
import time

import numpy as np
import pandas as pd
from peers import available, print_table
from scipy import ndimage
from speed import peak_memory
from survey_designs import SIDE, table

import cfgeo

NEW = 2000
MEMORY = 4.0  # periods
_NODES = 256  # along a side of the lattice on which fields are drawn; it is twice as wide as the square


def matern(xy, length: float, rng):
    """A Matérn field of smoothness 3/2 and variance 1. Hundreds are needed, so it is drawn by FFT."""
    frequency = 2 * np.pi * np.fft.fftfreq(_NODES, 2 * SIDE / _NODES)
    amplitude = (3 / length**2 + np.add.outer(frequency**2, frequency**2)) ** -1.25
    noise = np.fft.fft2(rng.standard_normal((_NODES, _NODES)))
    field = np.fft.ifft2(noise * amplitude).real / np.sqrt(np.mean(amplitude**2))
    return ndimage.map_coordinates(field, xy.T * _NODES / (2 * SIDE), order=3, mode="grid-wrap")


def simulate(sites, periods: int, family: str, new: int = 0):
    """A panel with a persistent field, a changing one and a trend. `new` rows are held out at random."""
    rng = np.random.default_rng(0)
    decay = np.exp(-1 / MEMORY)
    changing = [0.5 * matern(sites, 1000, rng) + rng.normal(0, 0.2)]
    for _ in range(periods - 1):
        fresh = 0.5 * matern(sites, 1000, rng) + rng.normal(0, 0.2)
        changing.append(decay * changing[-1] + np.sqrt(1 - decay**2) * fresh)
    count = len(sites) * periods
    x = rng.standard_normal(count)
    link = 0.5 * x + (0.6 * matern(sites, 1500, rng) + np.array(changing)).ravel()
    y = rng.normal(link, 0.5) if family == "gaussian" else rng.poisson(np.exp(link))
    t = np.repeat(np.arange(periods), len(sites))
    return table(np.tile(sites, (periods, 1)), y=y, x=x, t=t, link=link, test=rng.permutation(count) < new)


def _panel(family: str):
    return simulate(np.random.default_rng(1).uniform(0, SIDE, (600, 2)), 20, family, NEW)


def _scores(link, sd, truth, start: float) -> dict:
    error = np.asarray(link) - np.asarray(truth)
    seconds = time.process_time() - start
    return {"seconds": seconds, "RMSE": np.sqrt(np.mean(error**2)), "coverage": np.mean(np.abs(error) < 1.96 * sd)}


def _timed_fit(train, test, formula: str, family: str, **options) -> dict:
    options |= {"threads": 1, "progress": False}
    cfgeo.fit(train.sample(2000, random_state=0), formula, family, **options).predict(test)  # loads the kernels
    start = time.process_time()
    out = cfgeo.fit(train, formula, family, **options).predict(test, layers=["link", "link_sd"], threads=1)
    return _scores(out.link, out.link_sd, test.link, start)


def _cfgeo(family: str) -> dict:
    data = _panel(family)
    return _timed_fit(data[~data.test], data[data.test], "y ~ x", family, time="t")


def _gpboost(family: str, quick: bool) -> dict:
    """With its default smoothness, neighbours and tolerance, or with settings that save it time."""
    import gpboost

    data = _panel(family)
    xy = data.get_coordinates().to_numpy()
    coordinates = np.column_stack([data.t, (xy - xy.mean(axis=0)) / 1000])
    design = np.column_stack([np.ones(len(data)), data.x])
    new = data.test.to_numpy()
    start = time.process_time()
    model = gpboost.GPModel(
        gp_coords=coordinates[~new],
        cov_function="matern_space_time",
        gp_approx="vecchia",
        matrix_inversion_method="cholesky",
        likelihood=family,
        num_parallel_threads=1,
        **({"cov_fct_shape": 0.5, "num_neighbors": 10} if quick else {}),
    )
    model.fit(y=data.y.to_numpy(float)[~new], X=design[~new], params={"delta_rel_conv": 1e-5} if quick else None)
    out = model.predict(gp_coords_pred=coordinates[new], X_pred=design[new], predict_response=False, predict_var=True)
    return _scores(out["mu"], np.sqrt(out["var"]), data.link[new], start)


def _weekly() -> dict:
    cells = (np.indices((71, 71)).reshape(2, -1).T[:5000] + 0.5) * SIDE / 71
    data = simulate(cells, 200, "poisson", NEW)
    return _timed_fit(data, data[data.test], "y ~ x", "poisson", time="t") | {"MB": peak_memory() / 1e6}


def _static() -> dict:
    data = cfgeo.simulate("fine", 1_000_000, n_test=NEW)
    return _timed_fit(data[~data.test], data[data.test], "y ~ x1 + x2", "poisson") | {"MB": peak_memory() / 1e6}


def _apart(work, limit: int, *arguments) -> dict:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(work, arguments).get(limit)
        except multiprocessing.TimeoutError:
            print(f"{work.__name__[1:]} was stopped after {limit} s.", flush=True)
            return {}


def peers(arguments: argparse.Namespace) -> None:
    for family in arguments.families:
        runs = {"cfgeo": _apart(_cfgeo, arguments.limit, family)}
        if available(["gpboost"]):
            runs["gpboost, quick"] = _apart(_gpboost, arguments.limit, family, True)
            runs["gpboost, defaults"] = _apart(_gpboost, arguments.limit, family, False)
        rows = pd.DataFrame(runs).T
        print_table(rows.assign(ratio=rows.seconds / rows.seconds["cfgeo"]).rename_axis(family))


def large(arguments: argparse.Namespace) -> None:
    limit = arguments.limit
    rows = pd.DataFrame({"static": _apart(_static, limit), "5,000 by 200": _apart(_weekly, limit)}).T
    print_table(rows.assign(ratio=rows.seconds / rows.seconds["static"]).rename_axis("case"))


def main() -> None:
    parts = {"peers": peers, "large": large}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--families", nargs="+", default=["gaussian", "poisson"])
    parser.add_argument("--limit", type=int, default=900, help="seconds after which a method is stopped")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
