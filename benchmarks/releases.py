"""This checkout beside an earlier commit, and beside itself without AVX-512, on simulated counts.

    python benchmarks/releases.py [--commit a57406a] [--rows 10000 200000 1000000] [--turns 2]

The time is the CPU time of `cfgeo.fit` and of `predict` at 2,000 sites, on one thread, once compiled. Each run is a
process of its own. The builds take turns, and each one's best time counts. Under 50,000 rows that is the
median of nine data sets, since the odd one sets off the search for a shape.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from peers import print_table

CHECKOUT = Path(__file__).resolve().parent.parent
# numba keeps the host's features unless it is told to take those of the named processor.
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}

_RUN = """
import json, sys, time, cfgeo, numpy
def run(rows, seed):
    data = cfgeo.simulate("fine", rows, n_test=2000, seed=seed)
    train, test = data[~data.test], data[data.test]
    start = time.process_time()
    out = cfgeo.fit(train, "y ~ x1 + x2", family="poisson", threads=1, progress=False).predict(test, threads=1)
    error = out.link - test.link
    return time.process_time() - start, (error**2).mean() ** 0.5, (error.abs() < 1.96 * out.link_sd).mean()
run(500, 0)
rows = int(sys.argv[1])
runs = numpy.array([run(rows, seed) for seed in range(9 if rows < 50_000 else 1)])
print(json.dumps(dict(zip(["seconds", "RMSE", "coverage"], numpy.median(runs, axis=0)), longest=runs[:, 0].max())))
"""


def measure(rows: int, source: Path, settings: dict[str, str]) -> dict:
    environment = os.environ | settings | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", _RUN, str(rows)]
    return json.loads(subprocess.run(command, cwd=source, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--commit", default="a57406a", help="the default is release 0.1.0")
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 200_000, 1_000_000])
    parser.add_argument("--turns", type=int, default=2)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        earlier = Path(folder) / "earlier"
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", CHECKOUT, earlier], check=True)
        subprocess.run(["git", "checkout", "--quiet", arguments.commit], cwd=earlier, check=True)
        builds = {
            arguments.commit: (earlier, {}),
            "checkout": (CHECKOUT, {}),
            "checkout, AVX2": (CHECKOUT, AVX2 | {"NUMBA_CACHE_DIR": str(Path(folder) / "cache")}),
        }
        for rows in arguments.rows:
            turns = [name for _ in range(arguments.turns) for name in builds]
            runs = pd.DataFrame([{"build": name} | measure(rows, *builds[name]) for name in turns])
            best = runs.sort_values("seconds").groupby("build").first().loc[list(builds)]
            print_table(best.assign(ratio=best.seconds / best.seconds["checkout"]).rename_axis(f"{rows:,} rows"))


if __name__ == "__main__":
    main()
