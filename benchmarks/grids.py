"""Time and peak memory of large grids: one held in memory with all layers, and one streamed to a GeoTIFF.

    python benchmarks/grids.py                                  # 4 million and 100 million cells
    python benchmarks/grids.py --rows 5000 --cells 250000 --streamed-cells 1000000

The data are simulated. Each case runs in a new process that loads the saved model; its memory is the peak resident
size of that process and its children together, sampled every 20 ms. Covariates are interpolated from a raster.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import shapely
from affine import Affine

import cfgeo


def prepare(folder: Path, rows: int) -> None:
    """Save a fitted model and a raster of its covariates."""
    data = cfgeo.simulate("fine", rows)
    cfgeo.fit(data, "y ~ x1 + x2", family="poisson").save(folder / "model.cfgeo")
    west, south, east, north = data.total_bounds
    size = (max(east - west, north - south) + 200) / 500
    rng = np.random.default_rng(0)
    layers = {name: rng.normal(0, data[name].std(), (500, 500)) for name in ("x1", "x2")}
    transform = Affine(size, 0, west - 100, 0, -size, north + 100)
    cfgeo.Surface(layers, transform, data.crs).to_geotiff(folder / "covariates.tif")
    (folder / "bounds.json").write_text(json.dumps([west, south, east, north]))


def run_case(folder: Path, cells: int, streamed: bool, layers: list[str] | None, threads: int | None) -> None:
    """Print the figures of one case as JSON. Every cell is inside the mask."""
    model = cfgeo.load(folder / "model.cfgeo")
    area = shapely.box(*json.loads((folder / "bounds.json").read_text()))
    keywords = {"covariates": folder / "covariates.tif", "mask": area, "threads": threads}
    model.predict_grid(area.length / 40, **keywords)  # loads the compiled kernels
    start = time.perf_counter()
    surface = model.predict_grid(np.sqrt(area.area / cells), layers=layers, lazy=streamed, **keywords)
    size = surface.to_geotiff(folder / "streamed.tif").stat().st_size if streamed else 0
    seconds = time.perf_counter() - start
    rows, columns = surface.shape
    print(json.dumps({"cells": rows * columns, "layers": len(surface.layers), "seconds": seconds, "file": size}))


def measure(folder: Path, case: str) -> dict[str, float]:
    """Run a case in a new process, and watch its memory."""
    command = [sys.executable, __file__, *sys.argv[1:], "--case", case, "--folder", str(folder)]
    peak = 0
    with psutil.Popen(command, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children(recursive=True))))
            time.sleep(0.02)
        if process.returncode:
            raise SystemExit(f"The {case} case failed.")
        return json.loads(process.stdout.read()) | {"peak": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=100_000, help="training rows")
    parser.add_argument("--cells", type=int, default=4_000_000, help="cells in memory; 0 skips the case")
    parser.add_argument("--streamed-cells", type=int, default=100_000_000, help="cells streamed; 0 skips the case")
    parser.add_argument("--streamed-layers", nargs="+", default=["pred", "pred_cv"], help="layer names, or 'all'")
    parser.add_argument("--threads", type=int, help="by default, one per core")
    parser.add_argument("--folder", type=Path, help="where to put temporary files: about 10 bytes per streamed value")
    parser.add_argument("--case", choices=["memory", "streamed"], help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    sizes = {"memory": arguments.cells, "streamed": arguments.streamed_cells}
    if arguments.case:
        streamed = arguments.case == "streamed"
        layers = arguments.streamed_layers if streamed and arguments.streamed_layers != ["all"] else None
        run_case(arguments.folder, sizes[arguments.case], streamed, layers, arguments.threads)
        return
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        prepare(Path(folder), arguments.rows)
        print("| Case | Training rows | Cells | Layers | Seconds | Peak MB | File MB |\n|---|--:|--:|--:|--:|--:|--:|")
        for case in (case for case, cells in sizes.items() if cells):
            r = measure(Path(folder), case)
            print(
                f"| {case} | {arguments.rows:,} | {r['cells']:,} | {r['layers']} | {r['seconds']:.1f} "
                f"| {r['peak'] / 1e6:,.0f} | {r['file'] / 1e6:,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
