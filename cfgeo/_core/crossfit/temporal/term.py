"""What the trend and the changing field have in common: strata of series, each with a variance and a memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard, cast

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.lattice.sweep import WEAK
from cfgeo._core.crossfit.protocol import Errors, Finished
from cfgeo._core.crossfit.rows import Rows, own_fold
from cfgeo._core.crossfit.simd import algebra
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes
from cfgeo._core.crossfit.temporal import errors as slot_errors
from cfgeo._core.crossfit.temporal.memory import MemoryVariances
from cfgeo._core.crossfit.temporal.series import Steps
from cfgeo._core.crossfit.temporal.strata import Stratum
from cfgeo._core.crossfit.temporal.tracks import Tracks
from cfgeo._core.crossfit.temporal.whitening import Filter, Noise

_LEAST_HALF = 1e-4  # of a stratum's energy: either half is a difference of sums, and rounding could make it negative


@dataclass(frozen=True)
class Filters:
    """A term's stages, from coarse to fine."""

    stages: list[Filter]
    left: Noise

    @property
    def weight_left(self) -> Floats:
        return self.left.weight

    def down(self, values: Lanes, keep: bool = False) -> None:
        for stage in self.stages:
            stage.down(values, keep)

    def up(self, values: Lanes) -> None:
        for stage in reversed(self.stages):
            stage.up(values)


@dataclass(frozen=True)
class _Scale:
    """A stratum at its current variance and memory."""

    stratum: Stratum
    variance: float  # at a row
    memory: float
    steps: Steps
    lasting: float  # the share of that in a knot's mean over time
    crowding: float  # the rows of a knot in one memory, on average over the rows

    @property
    def knot_variance(self) -> float:
        return self.variance / self.stratum.mean_square


class SeriesTerm:
    """Most of a `Term`. The strata run from coarse to fine."""

    crossed = True

    def __init__(
        self, name: str, strata: Sequence[Stratum], variances: MemoryVariances, rows: Rows, rng: np.random.Generator
    ) -> None:
        self.name = name
        self.variances = variances
        self._rows = rows
        self._strata = strata
        self._signs = [algebra.random_signs(rng, len(stratum.series)) for stratum in strata]
        ones = np.ones((rows.count, LANES), np.float32)
        self._counts = []
        for stratum in strata:
            stratum.gather(ones, squared=True)
            self._counts.append(stratum.buffer[:, 0].copy())
        self._current: tuple[Array, list[_Scale]] = (np.empty(0), [])
        self._errors: list[slot_errors.SlotErrors] = []
        self._filters: list[Filter] = []

    @property
    def scales(self) -> list[_Scale]:
        variances = self.variances
        if not np.array_equal(self._current[0], variances.values):
            self._current = (variances.values.copy(), [])
            for stratum, counts, variance, memory in zip(
                self._strata, self._counts, variances.variance.tolist(), variances.memory.tolist(), strict=True
            ):
                steps = stratum.series.steps(memory)
                lasting = stratum.series.lasting_share(counts, steps)
                crowding = lasting * float(np.square(np.bincount(stratum.series.knot, counts)).sum() / counts.sum())
                self._current[1].append(_Scale(stratum, variance, memory, steps, lasting, crowding))
        return self._current[1]

    def gather(self, values: Lanes) -> None:
        for stratum in self._strata:
            stratum.gather(values)

    def blend(self, values: Lanes, sign: float = 1.0) -> None:
        for scale in self.scales:
            scale.stratum.series.covary(scale.stratum.buffer, scale.steps, sign * scale.knot_variance)
            scale.stratum.blend(values)

    def blend_parts(self, values: Lanes, lanes: Array) -> None:
        by_half = lanes.reshape(2, len(self._strata), -1)
        for index, scale in enumerate(self.scales):
            stratum = scale.stratum
            if by_half[:, index].any():
                halves = stratum.series.halves(stratum.buffer[:, 0].copy(), scale.steps)
                np.matmul(halves.T, (scale.knot_variance * by_half[:, index]).astype(np.float32), out=stratum.buffer)
                stratum.blend(values)

    def energies(self) -> Array:
        halves = np.array(
            [
                scale.knot_variance * scale.stratum.series.energies(scale.stratum.buffer, scale.steps)
                for scale in self.scales
            ]
        )
        halves = np.maximum(halves, _LEAST_HALF * np.abs(halves).sum(axis=1, keepdims=True))
        return np.vstack([halves[:, 0], halves[:, 1]])

    def simulate(self, values: Lanes) -> None:
        for scale, signs in zip(self.scales, self._signs, strict=True):
            scale.stratum.series.simulate(scale.stratum.buffer, scale.steps, scale.knot_variance, signs)
            scale.stratum.blend(values)

    def draw(self, values: Lanes, rng: np.random.Generator) -> None:
        for scale in self.scales:
            scale.stratum.series.draw(scale.stratum.buffer, scale.steps, scale.knot_variance, rng)
            scale.stratum.blend(values)

    def whitener(self, weight: Floats, mask: Lanes, work: Lanes, shortening: float = 1.0) -> Filters:
        """`weight` and `shortening` are what finer terms in time leave."""
        noise = Noise(weight, shortening)
        self._filters = []
        for stratum, knot_variance, memory, crowding in reversed(self._to_whiten()):
            if knot_variance * crowding * noise.weight.mean() > WEAK:
                self._filters.insert(0, Filter(stratum, knot_variance, memory, noise, mask, self._rows, work))
                noise = self._filters[0].left
        return Filters(self._filters, noise)

    def _to_whiten(self) -> list[tuple[Stratum, float, float, float]]:
        """Each stage's stratum, the variance and the memory that it whitens, and the rows of a knot in one memory."""
        return [(scale.stratum, scale.knot_variance, scale.memory, scale.crowding) for scale in self.scales]

    def add_errors(self, errors: Errors, work: Lanes) -> None:
        self._errors = [
            slot_errors.add_errors(scale.stratum, scale.variance, scale.steps, scale.lasting, errors, self._rows, work)
            for scale in reversed(self.scales)
        ][::-1]

    def settle(self) -> None:
        """Nothing is left out."""

    def _freeze(self, solution: Lanes, unit: float, work: Lanes, far: Sequence[Floats]) -> Finished[Any]:
        """Its parts are the strata, and what is `fitted` is a tuple of their tracks."""
        rows = self._rows
        kept = {id(stage.stratum): stage.kept for stage in self._filters if stage.kept is not None}
        tracks = []
        value = np.zeros(rows.count, np.float32)
        held_out = np.empty((len(self._strata), rows.count), np.float32)
        mean, sd = np.empty((2, len(self._strata)))
        for index, (scale, errors) in enumerate(zip(self.scales, self._errors, strict=True)):
            stratum = scale.stratum
            stratum.gather(solution)
            stratum.series.covary(stratum.buffer, scale.steps, unit * scale.knot_variance)
            stratum.buffer[:, 0] += np.float32(unit) * kept.get(id(stratum), 0)
            rows.fill(0, work)
            stratum.blend(work)
            own = work[:, 0].copy()
            value += own
            held_out[index] = own_fold(work, rows.fold)
            mean[index] = own.mean()
            sd[index] = own.std()
            parameters = (scale.variance * unit**2, scale.memory, scale.lasting)
            tracks.append(Tracks.of(stratum, stratum.buffer[:, 0], errors, far[index], *parameters))
        return Finished(cast(Any, tuple(tracks)), value, held_out, mean, sd)


def is_series(term: object) -> TypeGuard[SeriesTerm]:
    """Whether it is a term in time, or stands for one as the `inner` term of zones does."""
    return isinstance(getattr(term, "inner", term), SeriesTerm)
