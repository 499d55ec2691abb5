"""A fit on Dask from partitioned GeoParquet: its time, its memory, and its accuracy at new sites.

    python benchmarks/cluster.py                                # 20 million rows, two workers of 3 GB
    python benchmarks/cluster.py --rows 1000000 --compare       # beside the fit in memory
    python benchmarks/cluster.py --rows 1000000 --compare --family poisson

The data are simulated: scattered sites about 100 m apart, a field with four scales from 300 m to 20 km, a covariate
`x` that is noise and a covariate `w` that is smooth. Memory is each process's peak resident size, sampled every 50 ms.
"""

import argparse
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from pathlib import Path

import dask_geopandas
import geopandas as gpd
import numpy as np
import psutil
from distributed import Client, LocalCluster
from scipy import ndimage, special

import cfgeo

FORMULA = "y ~ x + w"
SPACING = 100.0  # metres
FIELD = [(20_000.0, 0.5), (4_300.0, 0.4), (1_100.0, 0.3), (300.0, 0.25)]  # the smoothing radius and SD of each scale
COVARIATE = [(1_700.0, 1.0)]
PARTITION_ROWS = 500_000
NEW_SITES = 200_000
CELLS = 1024  # along the side of a simulated surface, which then repeats
CELLS_PER_RADIUS = 5


class Truth:
    def __init__(self, rows: int, family: str) -> None:
        self.side = SPACING * np.sqrt(rows)
        self.family = family
        self.rng = np.random.default_rng(0)
        self.field = [self._surface(*scale) for scale in FIELD]
        self.covariate = [self._surface(*scale) for scale in COVARIATE]

    def _surface(self, radius: float, sd: float) -> tuple[float, np.ndarray]:
        values = ndimage.gaussian_filter(self.rng.standard_normal((CELLS, CELLS)), CELLS_PER_RADIUS, mode="wrap")
        return radius / CELLS_PER_RADIUS, values * sd / values.std()

    def rows(self, count: int, strip: int = 0, strips: int = 1) -> gpd.GeoDataFrame:
        rng = self.rng
        xy = self.side * np.array([rng.random(count), (strip + rng.random(count)) / strips])
        field, w = (
            sum(ndimage.map_coordinates(values, xy / cell, order=1, mode="grid-wrap") for cell, values in surfaces)
            for surfaces in (self.field, self.covariate)
        )
        x = rng.standard_normal(count)
        link = 0.3 + 0.4 * x + 0.3 * w + field
        if self.family == "gaussian":
            y = rng.normal(link, 0.5)
        else:
            y = rng.poisson(np.exp(link)) if self.family == "poisson" else rng.binomial(1, special.expit(link))
        points = gpd.points_from_xy(xy[0] + 250_000, xy[1] + 5_000_000, crs=32632)
        return gpd.GeoDataFrame({"y": y, "x": x, "w": w, "truth": link}, geometry=points)


@contextmanager
def watched():
    """Gives the peak resident size and the CPU time of this process and of each of its children, by process id."""
    peak = defaultdict(int)
    cpu = {}
    first = {}
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
                with suppress(psutil.Error):
                    peak[process.pid] = max(peak[process.pid], process.memory_info().rss)
                    seconds = sum(process.cpu_times()[:2])
                    cpu[process.pid] = seconds - first.setdefault(process.pid, seconds)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peak, cpu
    finally:
        done.set()
        thread.join()


def score(name: str, model: cfgeo.Model, new: gpd.GeoDataFrame) -> None:
    predicted = model.predict(new, layers=["link", "link_sd"])
    error = predicted["link"] - new["truth"]
    covered = (error.abs() < 1.96 * predicted["link_sd"]).mean()
    print(f"{name}: RMSE of the link {np.sqrt((error**2).mean()):.5f}, coverage {covered:.1%}")
    print(model.coefficients[["estimate", "se"]].to_string(float_format="{:.6f}".format), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--family", choices=["gaussian", "poisson", "binomial"], default="gaussian")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory", default="3GB", help="of each worker")
    parser.add_argument("--compare", action="store_true", help="also fit in memory")
    arguments = parser.parse_args()
    truth = Truth(arguments.rows, arguments.family)
    strips = -(-arguments.rows // PARTITION_ROWS)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    settings |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    settings |= {"n_workers": arguments.workers, "threads_per_worker": 1, "memory_limit": arguments.memory}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "rows").mkdir()
        for strip in range(strips):
            part = truth.rows(arguments.rows // strips, strip, strips).drop(columns="truth")
            part.to_parquet(folder / "rows" / f"part.{strip}.parquet")
        del part
        with LocalCluster(local_directory=name, **settings) as cluster, Client(cluster) as client:
            frame = dask_geopandas.read_parquet(folder / "rows")
            start = time.perf_counter()
            with watched() as (peak, cpu):
                model = cfgeo.fit(frame, FORMULA, arguments.family, client=client)
            seconds = time.perf_counter() - start
        own = peak.pop(psutil.Process().pid)
        print(f"{arguments.rows:,} rows: {seconds:.0f} s, and {sum(cpu.values()):.0f} s of CPU")
        print(f"Peak memory: {own / 1e9:.2f} GB here, and {max(peak.values()) / 1e9:.2f} GB in the largest worker")
        model.save(folder / "model.cfgeo")
        size = (folder / "model.cfgeo").stat().st_size
        print(f"The model has {model.scales['knots'].sum():,} knots, and its file {size / 1e6:.0f} MB")
        new = truth.rows(NEW_SITES)
        score("On Dask", model, new)
        if arguments.compare:
            table = gpd.read_parquet(folder / "rows")
            start = time.process_time()
            in_memory = cfgeo.fit(table, FORMULA, arguments.family)
            score(f"In memory, in {time.process_time() - start:.0f} s of CPU", in_memory, new)


if __name__ == "__main__":
    main()
