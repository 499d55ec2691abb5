"""Joint draws of the prediction error of a fit to zones, by conditional simulation.

The terms and the fine variation are drawn at the pieces and the new sites together, averaged over the zones, and
predicted as the data were. So a total over the fitted zones is as sure as their counts make it, and one over other
zones is not.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
from scipy import sparse

from cfgeo._core.areal.pieces import Pieces, distinct_rows
from cfgeo._core.areal.plain import weak_prior
from cfgeo._core.areal.result import ZoneEstimate
from cfgeo._core.arrays import Array, Ints
from cfgeo._core.crossfit.areal import fine
from cfgeo._core.crossfit.areal.averaged import Averaged, Averaging
from cfgeo._core.crossfit.areal.iterations import SLACK
from cfgeo._core.crossfit.areal.nodes import Nodes, hung
from cfgeo._core.crossfit.covariates import Covariates
from cfgeo._core.crossfit.curves import Curves
from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.levels import Levels, row_order
from cfgeo._core.crossfit.protocol import Term
from cfgeo._core.crossfit.resumed import resumed_terms
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes
from cfgeo._core.crossfit.solver import Solver, Workspace
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.sites import distinct_sites
from cfgeo._core.threads import Pool
from cfgeo._core.types import Estimate, Inputs, Problem, take_rows

_TOLERANCE = 0.1  # of the effective degrees of freedom, before the slack


def link_draws(
    estimate: Estimate,
    own: ZoneEstimate,
    zones: Problem,
    pieces: Pieces,
    shares: Array,
    new: tuple[Array, Array, Inputs] | None,
    seed: int,
    batches: int,
    pool: Pool,
) -> Iterator[Array]:
    """Batches of sixteen draws at the `new` sites, with their design and inputs; or else of the zones."""
    field = cast(LatticeField, estimate.field)
    unit = float(np.sqrt(field.total_variance + 1 / np.median(estimate.working_weight)))
    spectrum = fine.FineSpectrum.below(field.scales.ladder, pieces.size, zones.family)
    solver, covariates = _zone_solver(estimate, own, zones, pieces, shares, spectrum, unit, pool)
    space = solver.space
    passing = solver.terms[len(estimate.terms) + 2 :]
    noise_sd = np.sqrt(solver.noise)[:, None]
    edf = 1 + float(own.variance @ estimate.working_weight)
    units = None if new is None else _Units.of(estimate, own, pieces, shares, spectrum, new[0], new[2], unit, pool)
    rng = np.random.default_rng(seed)
    for _ in range(batches):
        drawn_noise = noise_sd * rng.standard_normal(space.residual.shape, np.float32)
        space.residual[:] = drawn_noise
        space.solution.fill(0)
        for term in solver.terms if units is None else passing:
            term.draw(space.residual, rng)
        if units is not None:
            units.draw(space.residual, rng)
        solver.curves.clear()
        solver.curves.load(np.zeros(len(estimate.beta)), rng.standard_normal(solver.curves.rows.residual.shape))
        beta = covariates.basis @ solver.solve(_TOLERANCE * edf)
        if units is None or new is None:
            yield unit * (space.residual + solver.noise[:, None] * space.solution - drawn_noise).astype(float)
        else:
            yield unit * (units.miss(space.solution) - np.einsum("ij,jk->ik", new[1], beta))


def _zone_solver(
    estimate: Estimate,
    own: ZoneEstimate,
    zones: Problem,
    pieces: Pieces,
    shares: Array,
    spectrum: fine.FineSpectrum,
    unit: float,
    pool: Pool,
) -> tuple[Solver, Covariates]:
    """The system of the last solve: the averaged terms, the fine variation, and any passing effects."""
    nodes = Nodes.of(pieces, shares, cast(LatticeField, estimate.field).scales.ladder, pool)
    rows = Rows(np.zeros(len(zones.y), np.uint8), pool)
    averaging = Averaging(nodes, rows, shares)
    inner = resumed_terms(estimate, nodes.xy, nodes.inputs, averaging.rows, unit)
    terms: list[Term] = [Averaged(term, averaging) for term in inner]
    unseen = fine.fine_terms(pieces, zones.family, "", rows, np.random.default_rng(0))
    lefts = (spectrum.left_in_zones(pieces, shares), pieces.total(shares**2))
    for term, variance, left in zip(unseen, (own.fine, own.passing), lefts, strict=False):
        term.variances.values[:] = variance / unit**2
        term.renew(left, unit)
    terms += unseen
    variances = {size.name: (size.sd / unit) ** 2 for size in estimate.sizes}
    curves = Curves(zones, variances, unit * weak_prior(zones, pieces))
    covariates = Covariates(pieces.by_row(shares) @ pieces.design, curves, pool)
    noise = (1 / (unit**2 * estimate.working_weight)).astype(np.float32)
    return Solver(rows, terms, Workspace.of(rows, SLACK), covariates, noise), covariates


@dataclass(frozen=True)
class _Units:
    """The pieces and the new sites together, each distinct one once."""

    terms: list[Term]
    octaves: list[Term]  # of the fine variation, if it has any
    site: Ints  # of each, for the units' own effects...
    own_sd: tuple[float, float]  # ...of which this much is in the linear predictor, and this much is noise
    shares: sparse.csr_array  # (zones, these)
    new: Ints
    values: Lanes
    work: Lanes

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        own: ZoneEstimate,
        pieces: Pieces,
        shares: Array,
        spectrum: fine.FineSpectrum,
        xy: Array,
        inputs: Inputs,
        unit: float,
        pool: Pool,
    ) -> Self:
        field = cast(LatticeField, estimate.field)
        ladder = field.scales.ladder
        finer = _ladder_of(spectrum, ladder, pieces)
        xy = np.vstack([pieces.xy, finer.clip(ladder.clip(xy))])
        inputs = {name: np.concatenate([values, inputs[name]]) for name, values in pieces.inputs.items()}
        site = distinct_sites(xy, pool).of_row
        first, distinct = distinct_rows(site, *inputs.values())
        order = row_order(finer, xy[first], pool)
        first = first[order]
        distinct = np.argsort(order)[distinct]
        rows = Rows(np.zeros(len(first), np.uint8), pool)
        variance = fine.on_link_scale(own.fine, estimate.family)
        octaves: list[Term] = []
        if len(spectrum.spacing):
            term = FieldTerm(Levels(finer, xy[first], rows), False, np.random.default_rng(0))
            term.fix(np.append(0, np.full(len(spectrum.spacing), spectrum.octave * variance / unit**2)))
            octaves.append(term)
        own_sd = (spectrum.own * variance) ** 0.5 / unit
        count = len(pieces.row)
        return cls(
            terms=resumed_terms(estimate, xy[first], take_rows(inputs, first), rows, unit),
            octaves=octaves,
            site=site[first],
            own_sd=(own_sd, 0.0) if estimate.family.nugget is None else (0.0, own_sd),
            shares=sparse.csr_array(
                (shares.astype(np.float32), (pieces.row, distinct[:count])), shape=(len(pieces.place), len(first))
            ),
            new=distinct[count:],
            values=lanes.empty(len(first)),
            work=lanes.empty(len(first)),
        )

    def draw(self, zones: Lanes, rng: np.random.Generator) -> None:
        """Draw the truth, and add its means to the `zones`."""
        self.work[:] = rng.standard_normal((self.site.max() + 1, LANES), np.float32)[self.site]
        np.multiply(self.work, self.own_sd[0], out=self.values)
        for term in (*self.terms, *self.octaves):
            term.draw(self.values, rng)
        zones += self.shares @ self.values + self.own_sd[1] * (self.shares @ self.work)

    def miss(self, solution: Lanes) -> Lanes:
        """The truth at the new sites, less the terms' prediction."""
        self.work[:] = self.shares.T @ solution
        for term in self.terms:
            term.gather(self.work)
            term.blend(self.values, -1.0)
        return self.values[self.new]


def _ladder_of(spectrum: fine.FineSpectrum, ladder: Ladder, pieces: Pieces) -> Ladder:
    """The field's finest lattice and those of the fine variation. Their cells nest, so one order of rows suits all."""
    if not len(spectrum.spacing):
        return ladder
    spacing = np.append(ladder.spacing[-1], spectrum.spacing)
    origin = hung(spacing, pieces.xy.min(axis=0), ladder.sharp).origin
    coarsest = ladder.spacing[0]
    return Ladder(ladder.origin + coarsest * np.rint((origin - ladder.origin) / coarsest), spacing, ladder.sharp)
