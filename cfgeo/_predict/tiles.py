"""Predict a grid tile by tile. Arrays in memory, streamed files and Dask all take this one path."""

from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._core.columns import needs_covariates
from cfgeo._core.threads import available
from cfgeo._covariates.cells import Sampler
from cfgeo._covariates.sampling import Note
from cfgeo._formula.notices import Notices
from cfgeo._geo.coordinates import Array
from cfgeo._geo.grid import TILE, Grid, Tile, Window
from cfgeo._geo.masks import Cells, Mask
from cfgeo._predict import cluster
from cfgeo._predict.notes import Muted, PerProcess
from cfgeo._predict.predictor import Predictor
from cfgeo._progress import bar
from cfgeo.errors import warn

_MAX_THREADS = 16  # each holds a tile's design and results; more than this would only wait for the writer


@dataclass(frozen=True, eq=False)
class _Doubts:
    """What a tile would have warned of: its samplers' messages, and the predictor's topics with the cells at fault."""

    messages: list[str]
    topics: set[Hashable]
    inputs: tuple[Array, pd.DataFrame | None, Array | None] | None


Findings = Counter[str | _Doubts | None]
"""The number of cells without a prediction, in all (under None) and by missing variable; and any doubts."""

_Task = tuple[Window, int]  # a tile and a step in time

TileResult = tuple[dict[str, Array], Findings]


@dataclass(frozen=True, eq=False)
class TileJob:
    """All that it takes to predict any tile. It holds no training rows and no open files, and can be pickled.

    A tile gives no warning itself, since it may run on a worker that no one watches. See `voice`.
    """

    predictor: Predictor
    mask: Mask
    samplers: Sequence[Sampler]
    keywords: Mapping[str, Any]  # level, breaks and exceed
    site_sampler: Sampler | None = None  # gives `east` and `north` of the training polygon that a cell is in
    chunk_notices: Notices = field(default_factory=PerProcess)
    steps: Sequence[Sequence[Sampler]] = ((),)  # for each time, the samplers of that time and of what changes with it

    def __call__(self, window: Window, names: Sequence[str], threads: int = 1, step: int = 0) -> TileResult:
        cells = self.mask.select(window)
        if not len(cells.index):
            return {}, Counter()
        table = None
        messages: list[str] = []
        # The first sampler of a step gives the time, which the layers of the field need too.
        samplers = [*self.samplers, *self.steps[step]] if needs_covariates(names) else self.steps[step][:1]
        if samplers or needs_covariates(names):
            columns = sampled(samplers, cells, messages.append)
            blank = dict.fromkeys(self.predictor.formula.offset_variables, np.nan)  # `rate` does without them
            table = pd.DataFrame(blank | columns, index=pd.RangeIndex(len(cells.index)), copy=False)
        site_xy = None
        if self.site_sampler is not None:
            site_xy = np.column_stack(
                [np.asarray(axis, float) for axis in self.site_sampler(cells, messages.append).values()]
            )
        muted = Muted()
        values = self._predict(cells.xy, table, site_xy, names, threads, muted)
        findings = Findings() if table is None else _gaps(values, columns)
        if messages or muted.topics:
            findings[_Doubts(messages, muted.topics, (cells.xy, table, site_xy) if muted.topics else None)] = 1
        return {name: _spread(values[name], cells.index, window) for name in names}, findings

    def voice(self, findings: Findings, names: Sequence[str], notices: Notices) -> Findings:
        """Give those of a tile's warnings that are new to `notices`, and return its counts of gaps."""
        for doubts in (key for key in findings if isinstance(key, _Doubts)):
            for message in doubts.messages:
                if notices.claim(message):
                    warn(message)
            unheard = [topic for topic in doubts.topics if notices.claim(("tile", topic))]
            if unheard and doubts.inputs is not None:
                self._predict(*doubts.inputs, names, 1, notices)
        return Findings({key: count for key, count in findings.items() if not isinstance(key, _Doubts)})

    def block(self, window: Window, names: Sequence[str], step: int = 0) -> Array:
        """`(layers, rows, columns)` for a window that starts on the corner of a tile."""
        results = [(tile, *self(tile, names, 1, step)) for tile in window.tiles()]
        gaps = sum((self.voice(findings, names, self.chunk_notices) for _, _, findings in results), Findings())
        if gaps.pop(None, 0) and sum(self.chunk_notices.claim(("gaps", name)) for name in list(gaps) or [None]):
            _warn_of_gaps("Some", ", ".join(f"{name!r} is missing" for name in gaps))
        return assemble(window, names, ((tile, values) for tile, values, _ in results))

    def _predict(
        self,
        xy: Array,
        table: pd.DataFrame | None,
        site_xy: Array | None,
        names: Sequence[str],
        threads: int,
        notices: Notices,
    ) -> dict[str, Array]:
        predictor = replace(self.predictor, notices=notices)
        return predictor(xy, table, columns=names, threads=threads, unseen="nodata", site_xy=site_xy, **self.keywords)


def sampled(samplers: Iterable[Sampler], cells: Cells, note: Note) -> dict[str, Any]:
    """The columns that the samplers give for some cells."""
    return {name: values for sampler in samplers for name, values in sampler(cells, note).items()}


def _gaps(values: Mapping[str, Array], columns: Mapping[str, Any]) -> Findings:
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
    """Every tile of each time in order, computed a few ahead on threads or on a Dask client.

    Closing the iterator stops the work.
    """
    grid = job.mask.grid
    gaps = Findings()
    notices = Notices()
    workers = _on_threads(job, threads) if client is None else cluster.on_client(partial(_alone, job), client)
    tasks = ((window, step) for step in range(len(job.steps)) for window in grid.whole.tiles())
    with workers as (submit, ahead), bar(grid.size * len(job.steps), "Predicting", progress) as advance:
        for (window, _), (values, found) in _in_order(lambda task: submit(task[0], names, task[1]), tasks, ahead):
            gaps += job.voice(found, names, notices)
            yield window, values
            advance(window.shape[0] * window.shape[1])
    if total := gaps.pop(None, 0):
        _warn_of_gaps(f"{total:,}", ", ".join(f"{name!r} is missing in {count:,}" for name, count in gaps.items()))


def _warn_of_gaps(how_many: str, causes: str) -> None:
    warn(
        f"{how_many} cells inside the mask have no prediction: {causes or 'a category is new or a term undefined'}. "
        "They are nodata, except in the field and scale layers."
    )


def _alone(job: TileJob, window: Window, names: Sequence[str], step: int) -> TileResult:
    return job(window, names, 1, step)


@contextmanager
def _on_threads(job: TileJob, threads: int | None) -> Iterator[tuple[Callable[..., Any], int]]:
    count = min(threads or available(), _MAX_THREADS)
    cells = max(job.mask.grid.size, TILE**2) * len(job.steps)
    spare = max(1, count * TILE**2 // cells)  # a small grid has fewer tiles than threads
    with ThreadPoolExecutor(count, "cfgeo-tile") as executor:
        yield (lambda window, names, step: executor.submit(job, window, names, spare, step)), count + 2


def _in_order(submit: Callable[[_Task], Any], tasks: Iterable[_Task], ahead: int) -> Iterator[tuple[_Task, TileResult]]:
    """At most `ahead` results exist at a time, however slowly they are consumed."""
    pending: deque[tuple[_Task, Any]] = deque()
    tasks = iter(tasks)
    try:
        while True:
            while len(pending) < ahead and (task := next(tasks, None)) is not None:
                pending.append((task, submit(task)))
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
    for tile in tiles:
        _place(out, window, names, tile)
    return out


def assemble_series(grid: Grid, names: Sequence[str], times: int, tiles: Iterable[Tile]) -> Array:
    """As `(layers, times, rows, columns)`."""
    out = np.empty((len(names), times, *grid.shape))
    for step, tile in grid.by_step(tiles):
        _place(out[:, step], grid.whole, names, tile)
    return out


def _place(out: Array, window: Window, names: Sequence[str], tile: Tile) -> None:
    part, values = tile
    rows, columns = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, window, strict=True))
    for layer, name in zip(out, names, strict=True):
        layer[rows, columns] = values.get(name, np.nan)
