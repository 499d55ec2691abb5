"""The one way to sample a raster. Rows and grid cells both come here, and only the blocks that they need are read."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS

from cfgeo._covariates import coverage
from cfgeo._covariates.bands import Band, Read
from cfgeo._covariates.gaps import undeclared_fills
from cfgeo._covariates.interpolation import at_pixels
from cfgeo._covariates.legends import Names
from cfgeo._covariates.outlines import Outlines
from cfgeo._covariates.upright import upright_sides, upright_sums
from cfgeo._formula.missing_codes import show
from cfgeo._geo.coordinates import Array
from cfgeo._geo.grid import Grid, Window
from cfgeo._geo.spans import PIXEL_DIGITS, Ints
from cfgeo.errors import InputError

Note = Callable[[str], None]
"""Takes the text of a warning. Whoever runs the tiles or partitions gives each text once."""

FINER = 1.2
"""A cell or polygon must cover this many pixels to be averaged; below that, interpolation is better."""

_TALLY_ROOM = 1 << 15  # entries at a time; several times the most that one polygon can have


@dataclass(frozen=True, eq=False)
class Raster:
    """A band as the source of one variable. It holds no open file, so it can be sent to threads and workers."""

    variable: str
    band: Band
    categorical: bool = False
    summed: bool = False
    names: Names | None = None  # if the variable's levels are the names of the classes, and not their codes
    expected: Sequence[float] = ()  # codes that the formula itself deals with

    def at_points(self, xy: Array, crs: CRS, note: Note) -> Array:
        """Interpolate bilinearly, or take the pixel's own class. NaN where that pixel is a gap."""
        return self.at_pixels(*self.band.frame.locate(xy, crs), note)

    def at_pixels(self, u: Array, v: Array, note: Note) -> Array:
        """As `at_points`, in pixel coordinates."""
        u = np.round(u, PIXEL_DIGITS)
        v = np.round(v, PIXEL_DIGITS)
        with self._reading(note) as read:
            return at_pixels(read, self.band.frame, u, v, self.categorical)

    def over(self, outlines: Outlines, spots: Callable[[Ints], Array], crs: CRS, note: Note) -> Array:
        """The sum, the mean or the mode by area of the pixels under each shape, without gaps; NaN if all are gaps.

        Unless they are summed, shapes that are about as small as a pixel take the value at their `spots`.
        """
        small = np.zeros(outlines.count, bool) if self.summed else np.round(outlines.areas, PIXEL_DIGITS) <= FINER
        values = np.full(outlines.count, np.nan)
        if not small.all():
            with self._reading(note) as read:
                blocks = self._blocks(outlines, np.flatnonzero(~small[outlines.owner]), read)
                values = self._modes(outlines, blocks) if self.categorical else self._sums(outlines, blocks)
        if small.any():
            values[small] = self.at_points(spots(np.flatnonzero(small)), crs, note)
        return values

    def over_upright(self, tile: Grid, note: Note) -> Array | None:
        """As `over` for all cells of a tile, flat, but quicker; None unless they are upright and to be added up."""
        frame = self.band.frame
        is_small = round(tile.dx * tile.dy / abs(frame.transform.determinant), PIXEL_DIGITS) <= FINER
        if self.categorical or (is_small and not self.summed) or (sides := upright_sides(tile, frame)) is None:
            return None
        with self._reading(note) as read:
            return self._finished(*upright_sums(read, frame, *sides, by_ground=not self.summed)).ravel()

    def labelled(self, values: Array) -> Any:
        """Codes as the names of their classes, if those are wanted. A code without a name stands for itself."""
        if self.names is None:
            return values
        positions, codes = pd.factorize(values)
        labels, levels = pd.factorize(np.array([self.names.get(code, f"{code:g}") for code in codes], object))
        return pd.Categorical.from_codes(np.append(labels, -1)[positions], levels).set_categories(sorted(levels))

    @contextmanager
    def _reading(self, note: Note) -> Iterator[Read]:
        band = self.band
        first_codes = {name: code for code, name in reversed((self.names or {}).items())}
        synonyms = {code: first_codes[name] for code, name in (self.names or {}).items() if code != first_codes[name]}

        def read(window: Window) -> Array:
            values = stored(window)
            for code in undeclared_fills(values, self.categorical):
                if code in self.expected:
                    continue
                note(
                    f"The raster for {self.variable!r} ({band.origin}) holds {show(code)}, which looks like a code for "
                    "missing data but is not its nodata value, so it is used as it is. If it means missing, declare "
                    f"it, for example with `rio edit-info --nodata={show(code)}`."
                )
            if band.scale != 1 or band.offset:
                values *= band.scale
                values += band.offset
            for code, first in synonyms.items():  # codes of one name are one class, also in a mode
                values[values == code] = first
            return values

        with band.store.open() as stored:
            yield read

    def _blocks(self, outlines: Outlines, parts: Ints, read: Read) -> Iterator[tuple[Any, ...]]:
        """The arguments of the kernels, for each block that the parts meet."""
        frame = self.band.frame
        for copy in outlines.copies(frame):
            for window, chosen in copy.blocks(parts, (frame.shape[0], frame.distinct_columns)):
                middles = np.arange(window.rows.start, window.rows.stop) + 0.5
                weights = np.ones(len(middles)) if self.summed else frame.row_areas(middles)
                corner = (window.columns.start, window.rows.start)
                yield copy.rings, copy.signs, copy.bounds, chosen, corner, read(window), weights

    def _sums(self, outlines: Outlines, blocks: Iterator[tuple[Any, ...]]) -> Array:
        sums = np.zeros((2, len(outlines.owner)))
        for arguments in blocks:
            coverage.add_sums(*arguments, sums)
        return self._finished(*map(outlines.by_shape, sums))

    def _finished(self, total: Array, weight: Array) -> Array:
        weight[weight == 0] = np.nan
        return np.where(np.isnan(weight), np.nan, total) if self.summed else total / weight

    def _modes(self, outlines: Outlines, blocks: Iterator[tuple[Any, ...]]) -> Array:
        """A shape that lies within one block is settled there. The others' tallies are merged at the end."""
        modes = np.full(outlines.count, np.nan)
        is_split = np.bincount(outlines.owner, minlength=outlines.count)[outlines.owner] > 1
        part_modes = np.full(len(outlines.owner), np.nan)
        room = np.empty((3, _TALLY_ROOM))
        tallies = [np.empty((3, 0))]
        for rings, signs, bounds, chosen, *block in blocks:
            while len(chosen):
                done, filled = coverage.tally(rings, signs, bounds, chosen, *block, is_split, part_modes, room)
                if done < 0:
                    raise InputError(
                        f"The raster for {self.variable!r} has over {coverage.MAX_CLASSES:,} different values under "
                        "one polygon or cell, so they are not classes. Use it as a number, or group its values."
                    )
                tallies.append(room[:, :filled].copy())
                chosen = chosen[done:]
        modes[outlines.owner] = part_modes
        parts, classes, weights = np.concatenate(tallies, axis=1)
        owners = outlines.owner[parts.astype(np.intp)]
        order = np.argsort(owners, kind="stable")
        coverage.merge_tallies(owners[order], classes[order], weights[order], modes)
        return modes
