"""A term as the zones see it: with A the shares, its covariance `K` at the nodes becomes `A K A'`.

Its stage of the preconditioner is the term's own. A zone's value is painted on its nodes, which divide its weight
among them, and what the stage leaves is averaged again. A knot then gathers as much of a zone's weight as it covers
of the zone, so a scale finer than the zone is whitened as little as it shows.
"""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from cfgeo._core.areal.pieces import add_by
from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.areal.nodes import Nodes
from cfgeo._core.crossfit.grouping import Grouping
from cfgeo._core.crossfit.protocol import Errors, Finished, Term, Whitener
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import Lanes
from cfgeo._core.crossfit.temporal.term import Filters
from cfgeo._core.crossfit.temporal.whitening import Noise
from cfgeo._core.crossfit.variances import Variances

_LEAST_SHARE = 1e-12  # a node's weight must not vanish in single precision


class Averaging:
    """The passes between the zones' rows and their nodes. A node is in its zone's fold."""

    def __init__(self, nodes: Nodes, zones: Rows, shares: Array) -> None:
        self.nodes = nodes
        self.rows = Rows(zones.fold[nodes.row], zones.pool)
        self.values = lanes.empty(self.rows.count)  # any user may spoil these
        self.work = lanes.empty(self.rows.count)
        self._zones = Grouping(nodes.row, self.rows)
        self.renew(shares)

    def renew(self, shares: Array) -> None:
        """Take new shares of the pieces."""
        by_node = np.maximum(np.bincount(self.nodes.of_piece, shares), _LEAST_SHARE)
        self.shares: Floats = by_node.astype(np.float32)
        self.parts: Floats = (by_node / self.total(by_node)[self.nodes.row]).astype(np.float32)  # they add up to 1

    def total(self, values: Array | Floats) -> Array:
        """Of each zone."""
        return add_by(self.nodes.row, values)

    def divide(self, weight: Floats) -> Floats:
        """The zones' weights, among their nodes."""
        return weight[self.nodes.row] * self.parts

    def empty(self) -> Lanes:
        """The nodes' `values`, all 0."""
        self.rows.fill(0, self.values)
        return self.values

    def spread(self, values: Lanes, factor: Floats | None) -> Lanes:
        """Give each node its zone's `values`, times its own `factor`."""
        self._zones.buffer[:] = values
        self._zones.blend(self.empty(), weight=factor)
        return self.values

    def collect(self, values: Lanes, factor: Floats | None) -> Lanes:
        """The transpose of `spread`. The result lasts until the next pass."""
        self._zones.gather(values, factor)
        return self._zones.buffer


class Averaged:
    """The `inner` term, which lies on the nodes, on the zones' rows."""

    def __init__(self, inner: Term, averaging: Averaging) -> None:
        self.inner = inner
        self.name = inner.name
        self.crossed = inner.crossed
        self._averaging = averaging

    @property
    def variances(self) -> Variances:
        return self.inner.variances

    @property
    def roughness(self) -> Floats | float:
        """Noise at the nodes averages out."""
        averaging = self._averaging
        return averaging.total(np.square(averaging.shares) * self.inner.roughness).astype(np.float32)

    def gather(self, values: Lanes) -> None:
        self.inner.gather(self._averaging.spread(values, self._averaging.shares))

    def blend(self, values: Lanes, sign: float = 1.0) -> None:
        self.inner.blend(self._averaging.empty(), sign)
        self._add_to(values)

    def blend_parts(self, values: Lanes, lanes: Array) -> None:
        self.inner.blend_parts(self._averaging.empty(), lanes)
        self._add_to(values)

    def energies(self) -> Array:
        return self.inner.energies()

    def simulate(self, values: Lanes) -> None:
        self.inner.simulate(self._averaging.empty())
        self._add_to(values)

    def draw(self, values: Lanes, rng: np.random.Generator) -> None:
        self.inner.draw(self._averaging.empty(), rng)
        self._add_to(values)

    def whitener(self, weight: Floats, mask: Lanes, work: Lanes, *of_time: float) -> Whitener:
        averaging = self._averaging
        stage = self.inner.whitener(averaging.divide(weight), mask, averaging.work, *of_time)
        return _Painted(stage, averaging, averaging.total(stage.weight_left).astype(np.float32))

    def add_errors(self, errors: Errors, work: Lanes) -> None:
        """Roughly, as if the nodes were observed one by one. `areal.errors` measures the errors that are reported."""
        averaging = self._averaging
        weight = averaging.divide(errors.weight)
        at_nodes = Errors(weight, np.zeros_like(weight), np.ones_like(weight), errors.out_of_fold)
        self.inner.add_errors(at_nodes, averaging.work)
        errors.total[:] += errors.carried * averaging.total(averaging.parts * at_nodes.total)
        errors.carried[:] *= averaging.total(averaging.parts * at_nodes.carried)
        errors.weight[:] = averaging.total(at_nodes.weight)

    def settle(self) -> None:
        self.inner.settle()

    def finish(self, solution: Lanes, unit: float, work: Lanes) -> Finished[Any]:
        averaging = self._averaging
        finished = self.inner.finish(averaging.spread(solution, averaging.shares), unit, averaging.work)
        value, *held_out = (averaging.total(averaging.shares * part) for part in (finished.value, *finished.held_out))
        return replace(finished, value=value.astype(np.float32), held_out=np.array(held_out, np.float32))

    def _add_to(self, values: Lanes) -> None:
        averaging = self._averaging
        values += averaging.collect(averaging.values, averaging.shares)


@dataclass(frozen=True)
class _Painted:
    stage: Whitener
    averaging: Averaging
    weight_left: Floats

    @property
    def left(self) -> Noise:
        """Of a term in time."""
        return replace(cast(Filters, self.stage).left, weight=self.weight_left)

    def down(self, values: Lanes, keep: bool = False) -> None:
        painted = self.averaging.spread(values, None)
        self.stage.down(painted, keep)
        values[:] = self.averaging.collect(painted, self.averaging.parts)

    def up(self, values: Lanes) -> None:
        divided = self.averaging.spread(values, self.averaging.parts)
        self.stage.up(divided)
        values[:] = self.averaging.collect(divided, None)
