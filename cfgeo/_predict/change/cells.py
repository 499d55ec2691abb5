"""Changes at the cells of a grid."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._formula.notices import warn_once
from cfgeo._geo.grid import CELL_SIZE
from cfgeo._geo.masks import Cells
from cfgeo._predict.change.contrast import COLUMNS, Contrast
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.grids import predict_grid
from cfgeo._predict.memory import require_memory
from cfgeo._predict.tiles import TileJob, sampled
from cfgeo._progress import bar
from cfgeo.errors import InputError, warn

MAX_CELLS = 25_000_000  # each goes through every draw, so more would take hours


def change_on_grid(contrast: Contrast, cell_size: float | None, progress: bool | None, **keywords: Any) -> GridValues:
    """See `Model.change`. The `keywords` settle the grid and its covariates, as in `predict_grid`."""
    series = predict_grid(
        contrast.fitted,
        cell_size,
        time=contrast.timeline.values,
        layers=["link_sd"],  # it needs the covariates of the terms, and no exposure
        lazy=True,
        optional=contrast.cancelling,
        **keywords,
    )
    grid = series.grid
    job = series.job
    assert job is not None
    if grid.size > MAX_CELLS:
        raise InputError(
            f"A change takes at most {MAX_CELLS:,} cells, not {grid.size:,}. Use a larger " + CELL_SIZE + "."
        )
    require_memory(grid, len(COLUMNS), 1)
    arrays = {name: np.full(grid.shape, np.nan) for name in COLUMNS}
    gaps = 0
    with bar(grid.size, "Changes", progress) as advance:
        for tiles in _batches(job, contrast.batch):
            with contrast.predictor.notices.kept():
                tables = [_table(job, cells, step) for step in (0, 1) for cells in tiles]
            xy = np.vstack([cells.xy for cells in tiles])
            columns = contrast.columns(xy, pd.concat(tables, ignore_index=True), None, "nodata", advance)
            where = tuple(np.hstack([_positions(cells) for cells in tiles]))
            for name, values in columns.items():
                arrays[name][where] = values
            gaps += int(np.isnan(columns["change"]).sum())
    if gaps:
        warn(f"{gaps:,} cells inside the mask have no change: a covariate is missing at one of the times, or is new.")
    return replace(series, names=list(COLUMNS), metadata=contrast.metadata, arrays=arrays, job=None, timeline=None)


def _batches(job: TileJob, size: int) -> Iterator[list[Cells]]:
    """The cells inside the mask, in whole tiles that hold at least `size` together."""
    tiles: list[Cells] = []
    for window in job.mask.grid.whole.tiles():
        if len((cells := job.mask.select(window)).index):
            tiles.append(cells)
        if sum(len(cells.index) for cells in tiles) >= size:
            yield tiles
            tiles = []
    if tiles:
        yield tiles


def _table(job: TileJob, cells: Cells, step: int) -> pd.DataFrame:
    return pd.DataFrame(sampled([*job.samplers, *job.steps[step]], cells, warn_once))


def _positions(cells: Cells) -> Any:
    """The row and the column of each in the whole grid."""
    corner = np.array([[part.start] for part in cells.window])
    return corner + np.unravel_index(cells.index, cells.window.shape)
