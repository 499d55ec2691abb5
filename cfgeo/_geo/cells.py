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
        for window, values in tiles:
            if values and not self.overflowed:
                stack = np.stack([values[name] for name in self._names])
                rows, columns = np.nonzero(~np.isnan(stack).all(axis=0))
                self._cells.append((rows + window.rows.start) * self._grid.width + columns + window.columns.start)
                self._values.append(stack[:, rows, columns])
                self._room -= len(rows)
                if self.overflowed:
                    self._cells = []
                    self._values = []
            yield window, values

    def result(self) -> tuple[dict[str, Array], Shapes]:
        """The values by layer and the polygons, row by row from the north-west."""
        cells = np.concatenate([np.empty(0, np.int64), *self._cells])
        order = np.argsort(cells)
        values = np.concatenate([np.empty((len(self._names), 0)), *self._values], axis=1)[:, order]
        return dict(zip(self._names, values, strict=True)), self._grid.boxes(*np.divmod(cells[order], self._grid.width))
