"""A random intercept or slope: the rows of a group share one `N(0, variance)` effect.

A group with the total weight S has the signal-to-noise ratio s = variance * S. Were the other terms known, its
effect would keep the share u = 1 / (1 + s) of its prior variance.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.grouping import Grouping
from cfgeo._core.crossfit.lattice.levels import Levels
from cfgeo._core.crossfit.protocol import Errors, Finished
from cfgeo._core.crossfit.rows import EVERY_LANE, LEAVE_OUT, Rows
from cfgeo._core.crossfit.simd import algebra
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes
from cfgeo._core.crossfit.variances import Variances
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import Effect, Inputs, Problem, Request, State, slope_input

# The field's stage takes out most of a district's mean too. So the groups' own stage stops at this signal-to-noise
# ratio: a solver gets over what is whitened too little, but loses sight of what is whitened twice.
_MOST_SHARED = 10.0
_LEAST_SCATTER = 0.01  # 1 less the compactness, which is 0 where each group is at one place
_START = 0.1  # the variance before any fit, as a share of the residual's or on the link scale


@dataclass(frozen=True)
class FittedGroups:
    """Its input, of the same name, numbers each row's group. One that the fit has not seen has a higher number."""

    kind: ClassVar[str] = "groups"

    name: str
    variance: float
    values: Floats
    unexplained: Floats
    slope_size: float = 0.0  # the root mean square of a slope's covariate; 0 for an intercept
    crossed: bool = True  # False if the groups are the sites

    @classmethod
    def start(cls, request: Request, problem: Problem, levels: Levels, rng: np.random.Generator) -> "GroupTerm":
        codes = problem.inputs[request.name]
        x = problem.inputs.get(slope_input(request.name))
        variances = Variances({request.name: _START})
        if x is None:
            return GroupTerm(
                variances, codes, levels.rows, rng, crossed=not _are_sites(codes, problem.xy), xy=problem.xy
            )
        size = float(np.sqrt(np.mean(x**2)))
        return GroupTerm(variances, codes, levels.rows, rng, slope=(x / size).astype(np.float32), slope_size=size)

    def resume(self, xy: Array, inputs: Inputs, rows: Rows, unit: float) -> "GroupTerm":
        variances = Variances({self.name: self.variance * ((self.slope_size or 1) / unit) ** 2})
        slope = (inputs[slope_input(self.name)] / self.slope_size).astype(np.float32) if self.slope_size else None
        return GroupTerm(variances, inputs[self.name], rows, np.random.default_rng(0), self.crossed, slope, xy=xy)

    def with_values(self, values: Floats) -> Self:
        return replace(self, values=values)

    layer_names: ClassVar[tuple[str, ...]] = ()

    def layers(self, xy: Array, beta: Array, cov: Array) -> dict[str, Array]:
        return {}

    def evaluate(self, xy: Array, inputs: Inputs) -> Effect:
        codes = inputs[self.name]
        seen = codes < len(self.values)
        value = np.where(seen, self.values.take(codes, mode="clip"), 0.0)
        share = np.where(seen, self.unexplained.take(codes, mode="clip"), 1.0)
        x = inputs[slope_input(self.name)] if self.slope_size else 1.0
        return Effect(x * value, x**2 * self.variance * share, np.ones(len(codes)) if self.crossed else share**2)

    def to_state(self) -> State:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: State) -> Self:
        values = array_in(state, "values", (None,))
        unexplained = array_in(state, "unexplained", values.shape, positive=True)
        variance = number_in(state, "variance", positive=True)
        return cls(
            str(state["name"]),
            variance,
            values.astype(np.float32),
            unexplained.astype(np.float32),
            number_in(state, "slope_size"),
            bool(state["crossed"]),
        )


def _compactness(codes: Ints, xy: Array) -> float:
    """The adjusted share of the coordinates' variance that lies between groups: 1 for districts, 0 if scattered."""
    sizes = np.maximum(np.bincount(codes), 1)
    within = sum(((axis - (np.bincount(codes, axis) / sizes)[codes]) ** 2).sum() for axis in xy.T)
    return float(max(1 - within / max(len(codes) - len(sizes), 1) / xy.var(axis=0).sum(), 0) ** 4)


def _are_sites(codes: Ints, xy: Array) -> bool:
    """Whether each group is one site, and each site one group. The rows of a site follow each other."""
    new_site = (np.diff(xy, axis=0) != 0).any(axis=1)
    return bool(np.array_equal(np.diff(codes) != 0, new_site) and new_site.sum() == codes.max())


class GroupTerm:
    """`codes` number the groups. Unless they are `crossed`, an effect also makes up for the field's error."""

    def __init__(
        self,
        variances: Variances,
        codes: Ints,
        rows: Rows,
        rng: np.random.Generator,
        crossed: bool = True,
        slope: Floats | None = None,
        slope_size: float = 0.0,
        xy: Array | None = None,
    ) -> None:
        self.name = variances.names[0]
        self.variances = variances
        self._groups = Grouping(codes, rows, slope)
        self.crossed = crossed
        self._compactness = _compactness(codes, xy) if crossed and slope is None and xy is not None else 0.0
        # The field's coarse stages would take much of a district's effect, so compact groups count as larger.
        crowding = float(np.bincount(codes)[codes].mean()) / max(1 - self._compactness, _LEAST_SCATTER)
        self._crowding = crowding if crossed else 0.0  # the sites' own effects come after all the rest
        self._slope_size = slope_size
        self._signs = algebra.random_signs(rng, self._groups.count)
        self._ones = np.ones(self._groups.count, np.float32)
        self._unexplained: Floats = self._ones
        self._kept = np.zeros(self._groups.count, np.float32)

    @property
    def roughness(self) -> float:
        """The whitener is exact."""
        return 0.0

    @property
    def _variance(self) -> float:
        return float(self.variances.values[0])

    def gather(self, values: Lanes) -> None:
        self._groups.gather(values)

    def blend(self, values: Lanes, sign: float = 1.0) -> None:
        self._groups.blend(values, sign * self._variance)

    def blend_parts(self, values: Lanes, lanes: Array) -> None:
        algebra.copy_first_lane(self._groups.buffer)
        self._groups.blend(values, self._variance * lanes[0])

    def energies(self) -> Array:
        return self._variance * self._groups.energy(self._ones)[None]

    def simulate(self, values: Lanes) -> None:
        algebra.simulate_knots(self._groups.buffer, self._signs, self._ones, self._variance)
        self._groups.blend(values)

    def draw(self, values: Lanes, rng: np.random.Generator) -> None:
        rng.standard_normal(dtype=np.float32, out=self._groups.buffer)
        self._groups.blend(values, np.sqrt(self._variance))

    def whitener(self, weight: Floats, mask: Lanes, work: Lanes) -> "_ShrunkenMeans":
        groups = self._groups
        self._weigh(weight, mask, work)
        total = groups.buffer[:, : LANES if (mask != mask[:, :1]).any() else 1]
        ratio = np.float32(self._variance) * total
        log_ratio = np.log1p(ratio / (1 + np.float32(self._compactness / _MOST_SHARED) * ratio))
        power = np.float32(-1 / 4 if self.crossed else -1 / 2)  # a mean keeps the share (1 + s)^power
        gain = np.expm1(power * log_ratio) / np.maximum(total, np.finfo(np.float32).tiny)
        left = weight if self.crossed else weight * np.exp(-log_ratio[groups.codes, 0])
        shares = (total / total.sum(axis=0, dtype=float)).astype(np.float32) if self.crossed else None
        self._kept = np.zeros(groups.count, np.float32)
        return _ShrunkenMeans(groups, gain, shares, weight, mask, left, self._kept, [self._crowding])

    def add_errors(self, errors: Errors, work: Lanes) -> None:
        groups = self._groups
        self._weigh(errors.weight, LEAVE_OUT if errors.out_of_fold else EVERY_LANE, work)
        self._unexplained = np.reciprocal(1 + np.float32(self._variance) * groups.buffer[:, 0])
        lane = groups.rows.fold + 1 if errors.out_of_fold else 0
        share = 1 / (1 + np.float32(self._variance) * groups.buffer[groups.codes, lane])
        square = 1 if groups.slope is None else np.square(groups.slope)
        errors.total[:] += self._variance * square * share * errors.carried
        if not self.crossed:
            errors.weight[:] *= self._unexplained[groups.codes]
            errors.carried[:] *= share * share

    def settle(self) -> None:
        """Nothing is left out: however weak, the term costs little."""

    def finish(self, solution: Lanes, unit: float, work: Lanes) -> Finished[FittedGroups]:
        groups = self._groups
        groups.gather(solution)
        values = np.float32(unit) * (np.float32(self._variance) * groups.buffer[:, 0] + self._kept)
        held_out = np.float32(unit * self._variance) * groups.buffer[groups.codes, groups.rows.fold + 1]
        by_row = values[groups.codes]
        if groups.slope is not None:
            by_row *= groups.slope
            held_out *= groups.slope
        size = self._slope_size or 1.0
        variance = self._variance * (unit / size) ** 2
        fitted = FittedGroups(
            self.name, variance, values / np.float32(size), self._unexplained, self._slope_size, self.crossed
        )
        return Finished(
            fitted, by_row, held_out[None], np.array([by_row.mean()], float), np.array([by_row.std()], float)
        )

    def _weigh(self, weight: Floats, mask: Lanes, work: Lanes) -> None:
        """Put each group's total weight in the buffer."""
        self._groups.rows.fill(1, work)
        slope = self._groups.slope
        self._groups.gather(work, weight if slope is None else weight * slope, mask)


@dataclass(frozen=True)
class _ShrunkenMeans:
    """Crossed groups leave the overall mean alone: were each term to shrink it, single precision would lose it."""

    groups: Grouping
    gain: Floats  # from a group's weighted sum to minus its shrunken mean
    shares: Floats | None  # of the whole weight, for crossed groups
    weight: Floats
    mask: Lanes
    weight_left: Floats
    kept: Floats
    crowding: list[float]

    @property
    def is_half(self) -> bool:
        return self.shares is not None

    def steps(self, first: int, stop: int) -> Self:
        return self

    def down(self, values: Lanes, keep: bool = False) -> None:
        self.groups.gather(values, self.weight, self.mask)
        if self.shares is not None:
            self.groups.buffer[:] -= self.shares * self.groups.buffer.sum(axis=0, dtype=float).astype(np.float32)
        algebra.multiply(self.groups.buffer, self.gain)
        if keep:
            self.kept[:] -= self.groups.buffer[:, 0]
        self.groups.blend(values)

    def up(self, values: Lanes) -> None:
        self.groups.gather(values)
        algebra.multiply(self.groups.buffer, self.gain)
        if self.shares is not None:
            self.groups.buffer[:] -= (self.shares * self.groups.buffer).sum(axis=0, dtype=float).astype(np.float32)
        self.groups.blend(values, 1.0, self.weight, self.mask)
