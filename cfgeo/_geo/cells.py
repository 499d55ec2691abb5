"""Turn tiles into a table with a row per cell that has a value."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cfgeo._geo.coordinates import Array, Shapes
from cfgeo._geo.grid import Grid, Tile
from cfgeo._geo.spans import Ints


class CellTable:
    """Keeps the cells of the tiles that pass through it, until there are more than `limit`."""

    def __init__(self, grid: Grid, names: Sequence[str], limit: int) -> None:
        self._grid = grid
        self._names = names
        self._room = limit
        self._cells: list[Ints] = []
        self._values: list[Array] = []

    @property
    def overflowed(self) -> bool:
        return self._room < 0

    def watch(self, tiles: Iterable[Tile]) -> Iterator[Tile]:
        for step, (window, values) in self._grid.by_step(tiles):
            if values and not self.overflowed:
                stack = np.stack([values[name] for name in self._names])
                rows, columns = np.nonzero(~np.isnan(stack).all(axis=0))
                cells = (rows + window.rows.start) * self._grid.width + columns + window.columns.start
                self._cells.append(step * self._grid.size + cells)
                self._values.append(stack[:, rows, columns])
                self._room -= len(rows)
                if self.overflowed:
                    self._cells = []
                    self._values = []
            yield window, values

    @property
    def steps(self) -> Ints:
        """Of a series of maps: the one that each row of the result is from."""
        return np.sort(np.concatenate([np.empty(0, np.int64), *self._cells])) // self._grid.size

    def result(self) -> tuple[dict[str, Array], Shapes]:
        """The values by layer and the polygons, map by map and row by row from the north-west."""
        cells = np.concatenate([np.empty(0, np.int64), *self._cells])
        order = np.argsort(cells)
        values = np.concatenate([np.empty((len(self._names), 0)), *self._values], axis=1)[:, order]
        distinct, of_row = np.unique(cells[order] % self._grid.size, return_inverse=True)
        boxes = self._grid.boxes(*np.divmod(distinct, self._grid.width))
        return dict(zip(self._names, values, strict=True)), boxes[of_row]
