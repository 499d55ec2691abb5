"""The multiscale spatial field: Z holds the kernel weights of every level's knots, and G is diagonal."""

from collections.abc import Callable

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.lattice.countryside import Countryside
from cfgeo._core.crossfit.lattice.errors import add_field_errors
from cfgeo._core.crossfit.lattice.field import FittedScales
from cfgeo._core.crossfit.lattice.levels import Levels
from cfgeo._core.crossfit.lattice.parts import LevelParts
from cfgeo._core.crossfit.lattice.pieces import Move, Piece
from cfgeo._core.crossfit.lattice.regions import Regions
from cfgeo._core.crossfit.lattice.spectrum import ScaleVariances
from cfgeo._core.crossfit.lattice.stages import Kept
from cfgeo._core.crossfit.lattice.sweep import Sweep
from cfgeo._core.crossfit.protocol import Errors, Finished
from cfgeo._core.crossfit.simd import algebra
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes

# A level is left out of the last solve unless it has some of the degrees of freedom or of the variance.
_SOME_EDF = 0.5  # shared among all levels
_SOME_VARIANCE = 0.01

_START = 0.75  # the field's variance before any fit, as a share of the residual's or on the link scale
_SLOWEST_FALL = 0.25  # of the variance from one octave to the next, when it is carried on beyond the ladder


class FieldTerm:
    """The field on the rows of `levels`, times any `slope`. Its variances are those of `Ladder.bands`."""

    def __init__(
        self,
        levels: Levels,
        curved_link: bool,
        rng: np.random.Generator,
        name: str = "field",
        slope: Floats | None = None,
        start: float = _START,
    ) -> None:
        self.name = name
        self.crossed = slope is not None
        self._slope = slope
        self.levels = levels
        self.ladder = levels.ladder
        self.variances = ScaleVariances(self.name, self.ladder.bands.shape[1], curved_link, start)
        self._signs = [level.spread(algebra.random_signs(rng, len(level.own))) for level in levels.levels]
        self._counted = [levels.counted(index) for index in range(len(levels.levels))]
        depth = levels.depth
        self._countryside = None if depth is None else Countryside(depth, len(levels.levels), levels.rows, rng)
        self.unseen: Floats | float = 0.0  # after `finish`: at each row, the variance that no knot keeps
        self._level_edf = np.zeros(len(levels.levels))
        self._final: Array | None = None
        self._unexplained: Floats = np.empty(0, np.float32)
        self._kept: Kept = {}
        self.regions: Regions | None = None
        self._regional: Floats | None = None  # their multiplier at each row
        self.lasting: Callable[[], Array] = lambda: np.zeros(len(levels.levels))
        """Each level's variance in a changing field's mean over time. This term whitens that, and counts its error."""

    def set_regions(self, regions: Regions, xy: Array) -> None:
        """Multiply the finer levels, at rows that lie at `xy`. Not for a term with a slope."""
        self.regions = regions
        self._regional = regions.multiplier(xy).astype(np.float32)
        if self._countryside:
            self._countryside.factor = np.square(self._regional)

    def multiplier(self, level: int) -> Floats | None:
        """What a level is multiplied by at each row; None for 1."""
        return self._regional if self.regions and level >= self.regions.first else self._slope

    @property
    def level_variance(self) -> Array:
        """Each level's variance at a site."""
        return self.ladder.bands @ self.variances.values

    @property
    def finer_scales(self) -> float:
        """The variance that scales finer than the ladder would have, by extrapolation."""
        coarser, finest = self.variances.values[-2:]
        return float(finest * min(finest / coarser, _SLOWEST_FALL))

    @property
    def roughness(self) -> Floats | float:
        """The finest octave has no finer lattice to whiten it, so half of it is left."""
        octaves = self.ladder.by_octave(self._solved)
        multiplier = self.multiplier(len(self._solved) - 1)
        square = self.levels.rows.ones if multiplier is None else np.square(multiplier)
        if self._countryside is None:
            return float(octaves[-1] / 2) if multiplier is None else np.float32(octaves[-1] / 2) * square
        by_depth = np.interp(np.arange(-1, len(self._solved)), self.ladder.octaves, octaves).astype(np.float32)
        return np.float32(0.5) * by_depth[self.levels.depth] * square + self._countryside.by_row(self._solved)

    def gather(self, values: Lanes) -> None:
        for move in self._moves(self.active):
            self.levels.transfer(values, gather=move)
        if self._countryside:
            self._countryside.gather(values)

    def blend(self, values: Lanes, sign: float = 1.0) -> None:
        self._blend(values, np.repeat(sign * self._solved[:, None], LANES, 1))

    def blend_parts(self, values: Lanes, lanes: Array) -> None:
        active = self.active
        self.levels.each(lambda piece: [algebra.copy_first_lane(piece.knots[index]) for index in active])
        self._blend(values, self._parts @ lanes, first_lane=True)

    def energies(self) -> Array:
        levels = self.levels
        active = self.active
        by_chunk = np.zeros((len(levels.levels), levels.rows.chunks, LANES), np.float32)

        def work(piece: Piece) -> None:
            chunks = piece.chunks
            for index in active:
                first = levels.chunk_slots[index]
                edges = first[chunks.start : chunks.stop + 1] - first[0]
                algebra.energy(edges, levels.level_knots[index], self._counted[index], by_chunk[index, chunks])

        levels.each(work)
        by_level = by_chunk.sum(axis=1, dtype=np.float64) / self.ladder.mean_square
        if self._countryside:
            by_level += self._countryside.energies()
        self._level_edf[active] = (self._solved * by_level[:, 1 : levels.rows.width].mean(axis=1))[active]
        return self._parts.T @ by_level

    def simulate(self, values: Lanes) -> None:
        active = self.active
        knot_variance = self.ladder.knot_variance(self._solved)
        moves = self._moves(active)

        def work(piece: Piece) -> None:
            for index in active:
                slots = piece.slots[index]
                signs = self._signs[index][slots]
                algebra.simulate_knots(piece.knots[index], signs, self._counted[index][slots], knot_variance[index])
            for move in moves:
                piece.transfer(values, move)

        self.levels.each(work)
        if self._countryside:
            self._countryside.simulate(values, self._solved)

    def draw(self, values: Lanes, rng: np.random.Generator) -> None:
        knot_sd = np.sqrt(self.ladder.knot_variance(self._solved)).astype(np.float32)
        for index, level in enumerate(self.levels.levels):
            normal = level.spread(rng.standard_normal((len(level.own), self.levels.rows.width), np.float32))
            normal[level.private] *= np.float32(np.sqrt(self.ladder.mean_square))
            self.levels.level_knots[index][:] = knot_sd[index] * normal
        for move in self._moves(self.active):
            self.levels.transfer(values, move)
        if self._countryside:
            self._countryside.draw(values, self._solved, rng)

    def whitener(self, weight: Floats, mask: Lanes, work: Lanes) -> Sweep:
        variance = self._solved + self.lasting()
        sweep = Sweep(self.levels, variance, weight, mask, work, self.multiplier, self.crossed)
        self._kept = sweep.kept
        return sweep

    def add_errors(self, errors: Errors, work: Lanes) -> None:
        if self._countryside:
            self._countryside.add_errors(self.level_variance, errors)
        if self._slope is None:
            add_field_errors(self.levels, self.level_variance + self.lasting(), errors, work, self.multiplier)
        else:  # it makes up for no other term's error
            square = np.square(self._slope)
            own = Errors(errors.weight * square, np.zeros_like(square), np.ones_like(square), errors.out_of_fold)
            add_field_errors(self.levels, self.level_variance, own, work)
            errors.total[:] += errors.carried * square * own.total
        if errors.out_of_fold:
            self._unexplained = self.levels.first_lane(range(len(self.levels.levels)))

    def settle(self) -> None:
        variance = self.level_variance
        matters = (self._level_edf > _SOME_EDF / len(variance)) | (variance > _SOME_VARIANCE * variance.sum())
        self.fix(variance * matters)

    def fix(self, level_variance: Array) -> None:
        """Solve with these variances from now on."""
        self._final = level_variance

    def finish(self, solution: Lanes, unit: float, work: Lanes) -> Finished[FittedScales]:
        levels = self.levels
        kept = self._kept
        used = sorted({*self.active, *kept})
        for move in self._moves(used):
            levels.transfer(solution, gather=move)
        if self._countryside:
            self._countryside.gather(solution)  # which lets go of the solver's direction
        parts = LevelParts(levels, work, self._countryside.by_row(self._solved) if self._countryside else None)
        for index in used:
            parts.add(index, self._solved[index], unit, kept.get(index), self.multiplier(index))
        self.unseen = 0.0 if parts.unseen is None else np.float32(unit**2) * parts.unseen
        fitted = FittedScales(
            ladder=self.ladder,
            variance=self.level_variance * unit**2,
            first=levels.first_key,
            keys=levels.keys,
            values=levels.first_lane(used),
            unexplained=self._unexplained,
            regions=self.regions,
            lasting=self.lasting() * unit**2,
        )
        return Finished(fitted, parts.total, parts.held_out, parts.mean, parts.sd)

    def release(self) -> None:
        """Give up the lattices, after the last `finish`."""
        del self.levels, self._signs, self._counted, self._countryside

    @property
    def _solved(self) -> Array:
        """Each level's variance in the solver, which leaves out those that rest or do not matter."""
        return self.ladder.bands @ self._moving if self._final is None else self._final

    @property
    def _moving(self) -> Array:
        return self.variances.values * ~self.variances.resting

    @property
    def _parts(self) -> Array:
        """(levels, bands): the variance that each band gives each level."""
        return self.ladder.bands * self._moving

    @property
    def active(self) -> list[int]:
        return np.flatnonzero(self._solved).tolist()

    def _moves(self, indices: list[int], scale: Lanes | None = None) -> list[Move]:
        """The levels that share a multiplier move in one pass."""
        moves = [Move(indices, self._slope, scale=scale)]
        if self.regions:
            coarse = [index for index in indices if index < self.regions.first]
            moves = [Move(coarse, scale=scale), Move(indices[len(coarse) :], self._regional, scale=scale)]
        return [self.levels.shortest(move) for move in moves]

    def _blend(self, values: Lanes, variance: Array, first_lane: bool = False) -> None:
        """With a `variance` for each level and lane."""
        for move in self._moves(self.active, self.ladder.knot_variance(variance).astype(np.float32)):
            self.levels.transfer(values, move)
        if self._countryside:
            self._countryside.blend(values, variance, first_lane)
