"""The changing field: on each octave of the field's ladder, every knot is a series in time.

Each octave has its own variance and memory, so regional patterns may last while local ones pass.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.lattice.components import component_variances
from cfgeo._core.crossfit.lattice.kernels import ROW
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.spectrum import ScaleVariances
from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.lattice.sweep import stage_variances
from cfgeo._core.crossfit.protocol import Errors, Finished
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd.lanes import Lanes
from cfgeo._core.crossfit.temporal.by_period import ByPeriod, Copy
from cfgeo._core.crossfit.temporal.errors import POWER
from cfgeo._core.crossfit.temporal.memory import MemoryRange, MemoryVariances
from cfgeo._core.crossfit.temporal.observed import Observed, capped
from cfgeo._core.crossfit.temporal.periods import Periods, Rounding
from cfgeo._core.crossfit.temporal.strata import OnLattice, Plan, Stratum
from cfgeo._core.crossfit.temporal.tracks import Tracks
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.sites import z_code
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import CHANGING, TIME, Effect, Inputs, State

_START = 0.3  # the variance before any fit, as a share of the residual's or on the link scale

# A row with no neighbour in its period takes 16 slots. Past this many, a lattice merges periods until rows share them.
_SLOTS_PER_ROW = 3
_FREE_SLOTS = 40_000
_LEAST_BANDS = 2  # that make a spectrum


@dataclass(frozen=True)
class FittedChanges:
    """The `tracks` of each level of the `ladder`, which has only the octaves."""

    kind: ClassVar[str] = CHANGING.kind
    name: ClassVar[str] = CHANGING.name
    layer_names: ClassVar[tuple[str, ...]] = ()

    ladder: Ladder
    tracks: tuple[Tracks, ...]
    observed: Observed | None = None
    unresolved: float = 0.0  # the variance of changes too fine to fit, which are taken to pass at once

    def resume(self, xy: Array, inputs: Inputs, rows: Rows, unit: float) -> "ChangingTerm":
        periods = Periods.of(inputs[TIME])
        copy, flat, in_order = _by_period(self.ladder, xy, periods, self.tracks[0].rounding, rows)
        plans = (Plan(self.ladder, level, flat, in_order, own.rounding) for level, own in enumerate(self.tracks))
        strata = [OnLattice(plan, copy.rows) for plan in plans]
        term = ChangingTerm(self.ladder, strata, periods, False, copy, np.random.default_rng(0))
        term.variances.set(*np.array([(own.variance / unit**2, own.memory) for own in self.tracks]).T)
        return term

    @property
    def variance(self) -> float:
        return sum(own.variance for own in self.tracks)

    @property
    def values(self) -> Floats:
        return np.concatenate([own.values for own in self.tracks])

    def with_values(self, values: Floats) -> Self:
        parts = np.split(values, np.cumsum([len(own.values) for own in self.tracks[:-1]]))
        return replace(self, tracks=tuple(own.with_values(part) for own, part in zip(self.tracks, parts, strict=True)))

    def layers(self, xy: Array, beta: Array, cov: Array) -> dict[str, Array]:
        return {}

    def evaluate(self, xy: Array, inputs: Inputs) -> Effect:
        components, variance = self.components(xy, inputs[TIME], ())
        return Effect(components[0], variance, np.ones(len(xy)))

    def components(self, xy: Array, time: Array, breaks: Sequence[float]) -> tuple[Array, Array]:
        """As `Field.evaluate`. The variance is that of the error of the departure from the mean over time."""
        ladder = self.ladder
        unknown = 0 * (xy[:, 0] + xy[:, 1] + time)  # NaN where there is no place or no time
        offset = np.ascontiguousarray(np.nan_to_num(ladder.place(xy) - ladder.origin))
        time = np.nan_to_num(np.asarray(time, float))
        # Rows of one time and cell read their knots once, if they follow each other.
        cell = z_code(np.clip(offset, 0, ROW * ladder.spacing[-1]), np.zeros(2), 1 / ladder.spacing[-1])
        order = np.lexsort((cell, self.tracks[-1].rounding(time)))
        offset = offset.take(order, axis=0)
        ordered_time = time[order]
        components = np.zeros((len(breaks) + 1, len(xy)))
        sums = np.zeros((3, len(xy)))
        for tracks, spacing, bandwidth in zip(self.tracks, ladder.spacing, ladder.bandwidth, strict=True):
            sums[0] = 0
            tracks.add_on_lattice(offset * (1 / spacing), ladder.sharp, ordered_time, sums)
            components[sum(bandwidth < edge for edge in breaks)] += sums[0]
        variance = np.empty(len(xy))
        variance[order] = sums[1] + sums[2]
        components[:, order] = components.copy()
        if self.observed:
            variance = capped(variance, self.observed.weight_at(xy, time))
        return components + unknown, variance + self.unresolved + unknown

    @property
    def prior(self) -> float:
        """The variance of the departure from the mean over time, before any data."""
        return float(self._departures.sum()) + self.unresolved

    def split(self, variance: Array, breaks: Sequence[float]) -> Array:
        """The error variance of each component, at rows where their sum has that `variance`."""
        component = (self.ladder.bandwidth[:, None] < np.array(breaks)).sum(axis=1)
        out = np.zeros((len(breaks) + 1, len(variance)))
        resolved = np.maximum(np.nan_to_num(variance) - self.unresolved, 0)
        parts = component_variances(self.ladder, self._departures, component, np.inf, resolved)
        out[: len(parts)] = parts
        out[len(parts) - 1] += self.unresolved
        return out

    @property
    def _departures(self) -> Array:
        return np.array([own.variance * (1 - own.lasting) for own in self.tracks])

    def to_state(self) -> State:
        ladder = self.ladder
        state = {"origin": ladder.origin, "spacing": ladder.spacing, "sharp": ladder.sharp}
        if ladder.stretch is not None:
            state["stretch"] = ladder.stretch.to_state()
        if self.observed:
            state["observed"] = self.observed.to_state()
        return state | {"unresolved": self.unresolved, "tracks": [own.to_state() for own in self.tracks]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        tracks = tuple(Tracks.from_state(own) for own in state["tracks"])
        spacing = array_in(state, "spacing", (len(tracks),), positive=True)
        stretch = Stretch.from_state(state["stretch"]) if "stretch" in state else None
        ladder = Ladder(array_in(state, "origin", (2,)), spacing, bool(state["sharp"]), None, stretch)
        observed = Observed.from_state(state["observed"]) if "observed" in state else None
        return cls(ladder, tracks, observed, number_in(state, "unresolved"))


def changing_term(
    field: FieldTerm, xy: Array, periods: Periods, curved_link: bool, rng: np.random.Generator
) -> "ChangingTerm":
    """The changing field beside the persistent `field`, on as many of its octaves as the rows can bear."""
    ladder = field.ladder
    rows = field.levels.rows
    count = len(ladder.spacing)
    everywhere = count if field.levels.depth is None else int(field.levels.depth.min())
    octaves = ladder.octaves if len(ladder.octaves) >= _LEAST_BANDS else [0, count - 1]
    copy, flat, in_order = _by_period(ladder, xy, periods, Rounding(0.0), rows)
    rounding = _affordable(ladder, 0, flat, in_order, Rounding(0.0)).rounding
    if rounding.step:  # the rows of merged periods go back into order of place
        copy, flat, in_order = _by_period(ladder, xy, periods, rounding, rows)
    strata: list[OnLattice] = []
    for level in octaves:
        plan = _affordable(ladder, level, flat, in_order, strata[-1].rounding if strata else rounding)
        if len(strata) >= _LEAST_BANDS and (len(plan.periods.times) < 2 or level >= everywhere):
            break
        strata.append(OnLattice(plan, copy.rows))
    used = octaves[: len(strata)]
    own_ladder = replace(ladder, spacing=ladder.spacing[used], towns=None)
    term = ChangingTerm(own_ladder, strata, periods, curved_link, copy, rng)
    bands = field.variances  # not the field itself: a circle of references would keep both terms' knots in memory
    term.persistent = lambda: bands.values[: len(used)]
    field.lasting = lambda: np.bincount(used, term.lasting, count).astype(float)
    return term


def _by_period(
    ladder: Ladder, xy: Array, periods: Periods, rounding: Rounding, rows: Rows
) -> tuple[Copy, Array, Periods]:
    """The rows in order of their rounded periods, with their flat coordinates and their periods."""
    order = np.argsort(periods.rounded(rounding).of_row, kind="stable")
    flat = (ladder.place(xy) - ladder.origin).take(order, axis=0).ravel()
    return Copy(rows, order), flat, Periods(periods.times, periods.of_row[order])


def _affordable(ladder: Ladder, level: int, flat: Array, periods: Periods, rounding: Rounding) -> Plan:
    """With the finest rounding of the times, from that one on, whose slots are few enough."""
    most = max(_SLOTS_PER_ROW * len(periods.of_row), _FREE_SLOTS)
    plan = Plan(ladder, level, flat, periods, rounding)
    while plan.size > most and len(plan.periods.times) > 1:
        rounding = periods.coarser(rounding, 2 ** int(np.ceil(np.log2(plan.size / most))))
        plan = Plan(ladder, level, flat, periods, rounding)
    return plan


class ChangingTerm(ByPeriod):
    def __init__(
        self,
        ladder: Ladder,
        strata: Sequence[OnLattice],
        periods: Periods,
        curved_link: bool,
        copy: Copy,
        rng: np.random.Generator,
    ) -> None:
        bands = ScaleVariances(CHANGING.name, len(strata), curved_link, _START)
        super().__init__(CHANGING.name, strata, MemoryVariances(bands, MemoryRange.of(periods)), copy, rng)
        self.ladder = ladder
        self.persistent: Callable[[], Array] = lambda: np.zeros(len(strata))  # its variance on the same lattices

    @property
    def lasting(self) -> Array:
        """The variance of each level's mean over time."""
        return np.array([scale.lasting * scale.variance for scale in self.scales])

    @property
    def roughness(self) -> float:
        """As the field's."""
        return self.scales[-1].variance / 2

    def _to_whiten(self) -> list[tuple[Stratum, float, float, float]]:
        """As in the field's sweep, a scale is whitened by the knots of the next finer one."""
        scales = self.scales
        return [
            (scales[index].stratum, knot_variance, scales[max(index - 1, 0)].memory, scales[index].crowding)
            for index, knot_variance in stage_variances(self.ladder, self.variances.variance)
        ]

    def innovations(self, solution: Lanes) -> Iterator[tuple[Lanes, Any, Ints, float]]:
        """For each level: the solution gathered to the innovations, their slots and keys, and the knots' variance."""
        self.gather(solution)
        for scale in self.scales:
            stratum = cast(OnLattice, scale.stratum)
            stratum.series.to_innovations(stratum.buffer, scale.steps)
            yield stratum.buffer, np.arange(len(stratum.series), dtype=np.int32), stratum.slot_keys, scale.knot_variance

    def add_errors(self, errors: Errors, work: Lanes) -> None:
        own = replace(errors, total=np.zeros_like(errors.total))
        super().add_errors(own, work)
        errors.total[:] += own.total if errors.out_of_fold else capped(own.total, errors.weight)

    def finish(self, solution: Lanes, unit: float, work: Lanes) -> Finished[Any]:
        far = [
            _error_long_after(errors.evidence, scale.lasting, persistent / scale.variance)
            for errors, scale, persistent in zip(self._errors, self.scales, self.persistent().tolist(), strict=True)
        ]
        frozen = self._freeze(solution, unit, work, far)
        return replace(frozen, fitted=FittedChanges(self.ladder, frozen.fitted))


def _error_long_after(evidence: Floats, lasting: float, persistent: float) -> Floats:
    """A knot's error far from its times, beyond that of its mean over time. Variances are relative to its own.

    The changing part is then all new. The data show only the sum of the `persistent` part and the `lasting` one, so
    the first is less well known than that sum.
    """
    both = persistent + lasting
    left = (1 + both * evidence.astype(float)) ** -POWER
    of_persistent = persistent * lasting / both + persistent**2 / both * left
    return (1 + of_persistent - both * left).astype(np.float32)
