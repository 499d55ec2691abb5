"""Time and peak memory of `cfgeo.fit` with standard errors plus `predict` at 2,000 sites, on simulated counts.

    python benchmarks/speed.py                    # everything, in about half an hour
    python benchmarks/speed.py threads layouts    # some of: peers, threads, sizes, layouts, zones, paper, startup

Each case runs in a new process, once compiled. Cases that are compared take turns, and each one's best time counts,
because a shared machine's speed drifts. Memory is the peak resident size of the whole process, data included.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import psutil
import shapely
from peers import available, print_table, run

import cfgeo

# Murakami et al., Tables 2 and 3: seconds and MB of their CF-GLMM, on an Apple M3 Ultra.
PAPER = {
    500: (0.46, 304),
    1000: (0.66, 310),
    2000: (1.17, 327),
    3000: (1.72, 333),
    6000: (3.45, 375),
    12_000: (7.54, 396),
    20_000: (13.5, 509),
}
LAYOUTS = ("uniform", "clustered", "coastal strip", "100 rows at each site")
_THREAD_TURNS = 4
_FIRST_FIT = """
import time; start = time.perf_counter(); import cfgeo; imported = time.perf_counter()
data = cfgeo.datasets.load("city"); loaded = time.perf_counter()
cfgeo.fit(data, "cases ~ pop + com", family="poisson").predict(data[:2000])
print(imported - start, time.perf_counter() - loaded)
"""


class Cases:
    """Simulates each data set once, and measures methods on it in new processes."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def measure(self, n: int, threads: int, method: str = "crossfit", layout: str = "uniform") -> dict:
        path = self.folder / f"{layout}-{n}.npz"
        if not path.exists():
            np.savez(path, **_simulate(layout, n))
        limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
        command = [sys.executable, __file__, "--case", str(path), method, str(threads)]
        return json.loads(subprocess.run(command, env=os.environ | limits, check=True, stdout=subprocess.PIPE).stdout)

    def best(self, cases: dict[object, tuple], turns: int) -> pd.DataFrame:
        runs = [{"case": name} | self.measure(*case) for _ in range(turns) for name, case in cases.items()]
        return pd.DataFrame(runs).sort_values("seconds").groupby("case").first().loc[list(cases)]


def _simulate(layout: str, n: int) -> pd.DataFrame:
    """A plain table with the columns `east` and `north`."""
    if layout == "coastal strip":  # 150 km of winding coast, 700 m deep: the square cut into 15 bands, end to end
        table = _simulate("uniform", n)
        band, depth = np.divmod(table.north - table.north.min(), 10_000 / 15)
        east = table.east + 10_000 * band
        return table.assign(east=east, north=table.north.min() + depth + 0.5 * east + 3000 * np.sin(east / 9000))
    if layout == "100 rows at each site":
        sites, rng = _simulate("uniform", n // 100), np.random.default_rng(0)
        rows = sites.loc[sites.index.repeat(np.where(sites.test, 1, 100))].reset_index(drop=True)
        change = rng.normal(0, 0.3, len(rows))
        link = rows.link + 2 * change
        return rows.assign(x1=rows.x1 + change, link=link, y=rng.poisson(np.exp(link)))
    data = cfgeo.simulate("clustered" if layout == "clustered" else "fine", n, n_test=2000)
    return pd.DataFrame(data[["y", "x1", "x2", "test", "link"]]).assign(east=data.geometry.x, north=data.geometry.y)


def run_case(path: str, method: str, threads: int) -> None:
    """Print the figures of one case as JSON."""
    with np.load(path) as table:
        train, test = (_frame(table, rows) for rows in (~table["test"], table["test"]))
    repeats = 1
    if method in ("crossfit", "holdout"):
        run(method, train.iloc[:: len(train) // 500], test, "poisson", threads)  # loads the compiled kernels
        repeats = int(np.clip(400_000 // len(train), 1, 5))
    result = min((run(method, train, test, "poisson", threads) for _ in range(repeats)), key=lambda r: r.seconds)
    rmse = np.sqrt(np.mean((result.link - test.link.to_numpy()) ** 2))
    digest = hash(tuple(result.link) + tuple(result.sd) + (result.beta, result.se))
    print(json.dumps({"seconds": result.seconds, "MB": peak_memory() / 1e6, "RMSE": rmse, "digest": str(digest)}))


def _frame(table, rows: np.ndarray) -> gpd.GeoDataFrame:
    points = gpd.points_from_xy(table["east"][rows], table["north"][rows], crs=32654)
    return gpd.GeoDataFrame({name: table[name][rows] for name in ("y", "x1", "x2", "test", "link")}, geometry=points)


def peak_memory() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    if sys.platform == "linux":  # ru_maxrss would carry over the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def peers(cases: Cases) -> None:
    for threads in (1, 2):
        methods = available(["crossfit", "gpboost", "bam", "holdout"])
        table = cases.best({method: (10_000, threads, method) for method in methods}, turns=1)
        table["times slower"] = table.seconds / table.seconds["crossfit"]
        print(f"10,000 rows, {threads} thread(s)\n")
        print_table(table[["seconds", "times slower", "RMSE"]])


def threads(cases: Cases) -> None:
    """Two fits at once, on one thread each, show the most that this machine's two cores can give."""
    for n in (200_000, 1_000_000):
        runs = []
        for _ in range(_THREAD_TURNS):
            runs += [{"case": f"{count} thread(s)"} | cases.measure(n, count) for count in (1, 2)]
            with ThreadPoolExecutor(2) as both:
                pair = list(both.map(cases.measure, (n, n), (1, 1)))
            runs.append(pair[0] | {"case": "2 processes, per fit", "seconds": sum(run["seconds"] for run in pair) / 4})
        table = pd.DataFrame(runs).groupby("case", sort=False).seconds.agg(["min", "median"])
        print(f"{n:,} rows; identical results: {len({run['digest'] for run in runs}) == 1}\n")
        print_table(table.join((table.iloc[0] / table).add_suffix(", speed-up")), 2)


def sizes(cases: Cases) -> None:
    table = cases.best({n: (n, 2) for n in (10_000, 100_000, 1_000_000)}, turns=3)
    table = pd.concat([table, cases.best({5_000_000: (5_000_000, 2)}, turns=1)])
    print_table(table[["seconds", "MB"]].assign(ratio=table.seconds / table.seconds.shift()), 2)


def layouts(cases: Cases) -> None:
    table = cases.best({layout: (200_000, 2, "crossfit", layout) for layout in LAYOUTS}, turns=3)
    print_table(table[["seconds", "MB"]].assign(ratio=table.seconds / table.seconds["uniform"]), 2)


def zones(cases: Cases) -> None:
    """CPU time on one thread, in this process, to add the training rows up in 100 squares."""
    rows = {}
    for n in (3000, 3000, 200_000):  # the first only loads the compiled kernels
        data = cfgeo.simulate("fine", n)
        west, south, east, north = data.total_bounds + np.array([-1, -1, 1, 1])
        x, y = np.meshgrid(np.linspace(west, east, 11), np.linspace(south, north, 11))
        squares = gpd.GeoSeries(shapely.box(x[:-1, :-1], y[:-1, :-1], x[1:, 1:], y[1:, 1:]).ravel(), crs=data.crs)
        start = time.process_time()
        model = cfgeo.fit(data, "y ~ x1 + x2", "poisson", threads=1, progress=False)
        fitted = time.process_time()
        model.aggregate(squares.to_frame("geometry"), progress=False)
        rows[n] = {"fit": fitted - start, "aggregate": time.process_time() - fitted}
    print_table(pd.DataFrame(rows).T.rename_axis("case"), 2)


def paper(cases: Cases) -> None:
    table = cases.best({n: (n, 1) for n in PAPER}, turns=1)[["seconds", "MB"]]
    print_table(table.join(pd.DataFrame(PAPER, index=["paper seconds", "paper MB"]).T), 2)


def startup(cases: Cases) -> None:
    """From a copy of the package without compiled kernels. A file in place of `__pycache__` stops even root writing."""
    rows = {}
    for install in ("writable", "read-only"):
        home = cases.folder / install
        package = Path(cfgeo.__file__).parent
        shutil.copytree(package, home / "cfgeo", ignore=shutil.ignore_patterns("__pycache__"))
        if (package.parent / "data").is_dir():
            shutil.copytree(package.parent / "data", home / "data")
        for module in (home / "cfgeo").rglob("__init__.py") if install == "read-only" else ():
            (module.parent / "__pycache__").touch()
        for name in ("first process", "later process"):
            environment = os.environ | {"XDG_CACHE_HOME": str(home / "cache")}
            out = subprocess.run([sys.executable, "-c", _FIRST_FIT], cwd=home, env=environment, stdout=subprocess.PIPE)
            rows[f"{install}, {name}"] = [float(word) for word in out.stdout.split()]
    print_table(pd.DataFrame(rows, index=["import", "first fit"]).T.rename_axis("case"), 2)


def main() -> None:
    parts = {part.__name__: part for part in (peers, threads, sizes, layouts, zones, paper, startup)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--case", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.case:
        return run_case(*arguments.case[:2], int(arguments.case[2]))
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.parts or parts:
            start = time.perf_counter()
            print(f"## {name}\n", flush=True)
            parts[name](Cases(Path(folder)))
            print(f"({time.perf_counter() - start:.0f} s)", file=sys.stderr)


if __name__ == "__main__":
    main()
