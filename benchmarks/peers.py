"""The methods that the benchmarks compare, behind one call: `run(name, train, test, family)`.

Every one fits `y ~ x1 + x2` to a table from `cfgeo.simulate`. GPBoost (`pip install ".[benchmarks]"`) and mgcv (R) are
optional; `available` leaves out what is missing and says so.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import cfgeo
from cfgeo._core.families import get_family
from cfgeo._core.glm import fit_plain
from cfgeo._core.types import Problem
from cfgeo._model import fitted_of

FORMULA = "y ~ x1 + x2"

_BAM = """
suppressMessages(library(mgcv)); a <- commandArgs(TRUE); d <- read.csv(a[1]); train <- d[d$test == 0, ]
start <- proc.time()[3]
m <- bam(y ~ x1 + x2 + s(east, north, bs = "gp", k = min(800, nrow(train) %/% 2)), family = a[2], data = train,
         discrete = TRUE, nthreads = as.integer(a[3]))
p <- predict(m, d[d$test == 1, ], se.fit = TRUE)
write.csv(data.frame(link = p$fit, sd = p$se.fit, beta = coef(m)[[2]], se = sqrt(vcov(m)[2, 2]), scale = m$sig2,
                     seconds = (proc.time()[3] - start)[[1]]), a[1])
"""


@dataclass
class Result:
    """The linear predictor and its SD at the test rows, and the slope of x1 with its standard error."""

    link: np.ndarray
    sd: np.ndarray
    beta: float
    se: float
    dispersion: float = 1.0
    seconds: float | None = None


def available(names: list[str]) -> list[str]:
    missing = {
        "gpboost": importlib.util.find_spec("gpboost") is None,
        "bam": "bam" in names
        and (not shutil.which("Rscript") or rscript("library(mgcv)", check=False).returncode != 0),
    }
    for name in names:
        if missing.get(name):
            print(f"{name} is not installed, and is left out.", file=sys.stderr)
    return [name for name in names if not missing.get(name)]


def split(data):
    return data[~data.test], data[data.test]


def run(name: str, train, test, family: str, threads: int = 1) -> Result:
    """Fit and predict, with standard errors. `seconds` is the wall time of both."""
    method = {"glm": _glm, "gpboost": _gpboost, "bam": _bam}.get(name)
    start = time.perf_counter()
    result = method(train, test, family, threads) if method else _cfgeo(train, test, family, threads, name)
    result.seconds = result.seconds or time.perf_counter() - start
    return result


def print_table(table: pd.DataFrame, digits: int = 3) -> None:
    """Print as Markdown, index included."""
    table = table.reset_index()

    def text(value) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:,.{digits}f}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    header = [" ".join(filter(None, name)) if isinstance(name, tuple) else name for name in table.columns]
    for row in (header, ["---"] * len(header), *table.itertuples(index=False)):
        print("| " + " | ".join(map(text, row)) + " |")
    print(flush=True)


def _cfgeo(train, test, family, threads, method):
    model = cfgeo.fit(train, FORMULA, family=family, method=method, threads=threads, progress=False)
    out, slope = model.predict(test, threads=threads), model.coefficients.loc["x1"]
    dispersion = fitted_of(model).fit.estimate.noise.dispersion if family == "gaussian" else 1.0
    return Result(out["link"].to_numpy(), out["link_sd"].to_numpy(), slope.estimate, slope.se, dispersion)


def _arrays(table):
    """Coordinates in km, and the design matrix."""
    return table.get_coordinates().to_numpy() / 1000, np.column_stack([np.ones(len(table)), table.x1, table.x2])


def _glm(train, test, family, threads):
    ones, design = np.ones(len(train)), _arrays(test)[1]
    glm = fit_plain(Problem(*_arrays(train), train.y.to_numpy(float), 0 * ones, ones, get_family(family)))
    sd = np.sqrt(((design @ glm.cov) * design).sum(axis=1))
    return Result(design @ glm.beta, sd, glm.beta[1], np.sqrt(glm.cov[1, 1]), glm.dispersion)


def _gpboost(train, test, family, threads):
    import gpboost

    (xy, design), (new_xy, new_design) = _arrays(train), _arrays(test)
    model = gpboost.GPModel(
        gp_coords=xy - xy.mean(axis=0),
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        matrix_inversion_method="cholesky",
        likelihood="bernoulli_logit" if family == "binomial" else family,
        num_parallel_threads=threads,
    )
    model.fit(y=train.y.to_numpy(float), X=design)
    out = model.predict(
        gp_coords_pred=new_xy - xy.mean(axis=0), X_pred=new_design, predict_response=False, predict_var=True
    )
    # Its standard errors of the coefficients take a further, slow step, so they are neither computed nor timed.
    dispersion = np.ravel(model.get_cov_pars())[0] if family == "gaussian" else 1.0
    return Result(out["mu"], np.sqrt(out["var"]), np.ravel(model.get_coef())[1], np.nan, dispersion)


def _bam(train, test, family, threads):
    both = pd.concat([train, test])
    table = pd.DataFrame(both[["y", "x1", "x2", "test"]]).astype(float)
    table[["east", "north"]] = _arrays(both)[0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        table.to_csv(path, index=False)
        rscript(_BAM, str(path), family, str(threads))
        out = pd.read_csv(path)
    return Result(out.link.to_numpy(), out.sd.to_numpy(), *out.loc[0, ["beta", "se", "scale", "seconds"]])


def rscript(code: str, *arguments: str, check: bool = True) -> subprocess.CompletedProcess:
    return subprocess.run(["Rscript", "-e", code, *arguments], capture_output=True, check=check)
