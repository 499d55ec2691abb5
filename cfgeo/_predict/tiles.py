"""Predict a grid tile by tile. Arrays in memory, streamed files and Dask all take this one path."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._core.predict import FIELD_COLUMNS
from cfgeo._core.threads import available
from cfgeo._geo.coordinates import Array
from cfgeo._geo.covariates import Sampler
from cfgeo._geo.grid import TILE, Tile, Window
from cfgeo._geo.masks import Mask
from cfgeo._predict import cluster
from cfgeo._predict.predictor import Predictor
from cfgeo._progress import bar
from cfgeo.errors import warn

_MAX_THREADS = 16  # each holds a tile's design and results; more than this would only wait for the writer

TileResult = tuple[dict[str, Array], Counter[str | None]]
"""A tile's layers, and its number of cells without a prediction: in all (under None) and by missing variable."""


@dataclass(frozen=True, eq=False)
class TileJob:
    """All that it takes to predict any tile. It holds no training rows and no open files, and can be pickled."""

    predictor: Predictor
    mask: Mask
    samplers: Sequence[Sampler]
    keywords: Mapping[str, Any]  # level, breaks and exceed

    def __call__(self, window: Window, names: Sequence[str], threads: int = 1) -> TileResult:
        cells = self.mask.select(window)
        if not len(cells.index):
            return {}, Counter()
        table = None
        if not set(names) <= set(FIELD_COLUMNS):
            columns = {name: values for sampler in self.samplers for name, values in sampler(cells).items()}
            blank = dict.fromkeys(self.predictor.formula.offset_variables, np.nan)  # `rate` does without them
            table = pd.DataFrame(blank | columns, index=pd.RangeIndex(len(cells.index)), copy=False)
        values = self.predictor(cells.xy, table, columns=names, threads=threads, unseen="nodata", **self.keywords)
        gaps = Counter() if table is None else _gaps(values, columns)
        return {name: _spread(values[name], cells.index, window) for name in names}, gaps

    def block(self, window: Window, names: Sequence[str]) -> Array:
        """`(layers, rows, columns)` for a window that starts on the corner of a tile."""
        results = [(tile, *self(tile, names)) for tile in window.tiles()]
        gaps = sum((lacking for _, _, lacking in results), Counter[str | None]())
        if gaps.pop(None, 0):  # no counts, so that Python shows the warning once and not for every chunk
            _warn_of_gaps("Some", ", ".join(f"{name!r} is missing" for name in gaps))
        return assemble(window, names, ((tile, values) for tile, values, _ in results))


def _gaps(values: Mapping[str, Array], columns: Mapping[str, Any]) -> Counter[str | None]:
    empty = np.any([np.isnan(array) for name, array in values.items() if name != "pred_cv"], axis=0)
    if not empty.any():
        return Counter()
    return Counter({None: int(empty.sum())} | {name: int((pd.isna(a) & empty).sum()) for name, a in columns.items()})


def _spread(values: Array, index: Any, window: Window) -> Array:
    if len(values) == window.shape[0] * window.shape[1]:
        return values.reshape(window.shape)
    out = np.full(window.shape, np.nan)
    out.ravel()[index] = values
    return out


def run(job: TileJob, names: Sequence[str], threads: int | None, client: Any, progress: bool | None) -> Iterator[Tile]:
    """Every tile in order, computed a few ahead on threads or on a Dask client. Closing the iterator stops the work."""
    grid = job.mask.grid
    gaps: Counter[str | None] = Counter()
    workers = _on_threads(job, threads) if client is None else cluster.on_client(job, client)
    with workers as (submit, ahead), bar(grid.size, "Predicting", progress) as advance:
        for window, (values, lacking) in _in_order(lambda window: submit(window, names), grid.whole.tiles(), ahead):
            gaps += lacking
            yield window, values
            advance(window.shape[0] * window.shape[1])
    if total := gaps.pop(None, 0):
        _warn_of_gaps(f"{total:,}", ", ".join(f"{name!r} is missing in {count:,}" for name, count in gaps.items()))


def _warn_of_gaps(how_many: str, causes: str) -> None:
    warn(
        f"{how_many} cells inside the mask have no prediction: {causes or 'a category is new or a term undefined'}. "
        "They are nodata, except in the field and scale layers."
    )


@contextmanager
def _on_threads(job: TileJob, threads: int | None) -> Iterator[tuple[Callable[..., Any], int]]:
    count = min(threads or available(), _MAX_THREADS)
    spare = max(1, count * TILE**2 // max(job.mask.grid.size, TILE**2))  # a small grid has fewer tiles than threads
    with ThreadPoolExecutor(count, "cfgeo-tile") as executor:
        yield (lambda window, names: executor.submit(job, window, names, spare)), count + 2


def _in_order(
    submit: Callable[[Window], Any], windows: Iterable[Window], ahead: int
) -> Iterator[tuple[Window, TileResult]]:
    """At most `ahead` results exist at a time, however slowly they are consumed."""
    pending: deque[tuple[Window, Any]] = deque()
    windows = iter(windows)
    try:
        while True:
            while len(pending) < ahead and (window := next(windows, None)) is not None:
                pending.append((window, submit(window)))
            if not pending:
                return
            yield pending[0][0], pending[0][1].result()
            pending.popleft()
    finally:
        for _, future in pending:
            future.cancel()


def assemble(window: Window, names: Sequence[str], tiles: Iterable[Tile]) -> Array:
    """Put the tiles of a window together as `(layers, rows, columns)`."""
    out = np.empty((len(names), *window.shape))
    for tile, values in tiles:
        rows, columns = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(tile, window, strict=True))
        for layer, name in zip(out, names, strict=True):
            layer[rows, columns] = values.get(name, np.nan)
    return out
