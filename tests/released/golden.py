"""Golden fits: one small simulated table, fitted with every family and link by both methods.

    python -m tests.released.golden crossfit

writes a method's results again. Do that only for a change that is meant to alter them, and say so in the changelog.
The table is stored, since numpy does not promise the same random numbers in every version.
"""

import json
import sys
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

import cfgeo

FOLDER = Path(__file__).parents[1] / "fixtures"
TRAINING_ROWS = 400  # the rest of the table are new sites
COLUMNS = ["link", "link_sd", "pred", "field", "large_scale"]

COUNTS = "~ x + offset(log(exposure))"
SHARES = "cbind(successes, trials - successes) ~ x"
FITS = {  # name: the formula, the family and other keywords
    "gaussian": ("measured ~ x", "gaussian", {}),
    "gaussian-weighted": ("measured ~ x", "gaussian", {"weights": "trials"}),
    "gaussian-log": ("amount ~ x", "gaussian", {"link": "log"}),
    "poisson": (f"count {COUNTS}", "poisson", {}),
    "poisson-exponential": (f"count {COUNTS}", "poisson", {"kernel": "exponential", "decay": 0.7}),
    "quasipoisson": (f"clumped {COUNTS}", "quasipoisson", {}),
    "negbin": (f"clumped {COUNTS}", "negbin", {}),
    "binary": ("present ~ x", "binomial", {}),
    "binomial": (SHARES, "binomial", {}),
    "binomial-probit": (SHARES, "binomial", {"link": "probit"}),
    "binomial-cloglog": (SHARES, "binomial", {"link": "cloglog"}),
    "quasibinomial": (SHARES, "quasibinomial", {}),
    "gamma": ("amount ~ x", "gamma", {}),
    "tweedie": ("catch ~ x", "tweedie", {"power": 1.4}),
}


@cache
def table():
    rows = pd.read_csv(FOLDER / "golden-simulated.csv")
    return gpd.GeoDataFrame(rows, geometry=gpd.points_from_xy(rows.east, rows.north), crs=32633)


def results(method, name):
    """The numbers that are pinned, by name."""
    formula, family, keywords = FITS[name]
    model = cfgeo.fit(table()[:TRAINING_ROWS], formula, family, method=method, threads=1, **keywords)
    predicted = model.predict(table()[TRAINING_ROWS - 5 :], breaks=[2000])
    numbers = {column: predicted[column] for column in COLUMNS}
    numbers |= {column: model.coefficients[column] for column in ("estimate", "se")}
    numbers["loss"] = model.scales["loss"].iloc[-1:]
    return {key: np.asarray(values) for key, values in numbers.items()}


def path(method):
    return FOLDER / f"golden-{method}.json"


def write(method):
    lines = []
    for name in FITS:
        numbers = {key: [float(f"{value:.7g}") for value in values] for key, values in results(method, name).items()}
        lines.append(f"{json.dumps(name)}: {json.dumps(numbers)}")
    path(method).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(sys.argv[1])
