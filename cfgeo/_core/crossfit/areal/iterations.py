"""The outer iterations on zones. Under a curved link each also renews the shares, which is Gauss-Newton's method."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from cfgeo._core.areal.pieces import Pieces, Tangent
from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.areal.averaged import Averaged, Averaging
from cfgeo._core.crossfit.areal.fine import FineSpectrum, fine_terms, on_link_scale
from cfgeo._core.crossfit.covariates import Covariates
from cfgeo._core.crossfit.curves import Curves
from cfgeo._core.crossfit.noise import NoiseVariances
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.protocol import Term
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.solver import Workspace
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.crossfit.variances import Score
from cfgeo._core.glm import linear_predictor
from cfgeo._core.types import Glm, Problem

SLACK = 0.003
"""Of the solver's usual tolerances. What it leaves undone hardly shows in the zones, but does within them."""

_LONGEST_MOVE = 1.0  # the root mean square change within zones in one iteration; the tangent holds for no more
_SWING = -0.3  # the correlation of two successive moves, below which the steps are cut
_CUT = 0.5
_RECOVERY = 1.3

_SETTLED_FINEST = 0.04  # a relative change in one iteration, which is 2 % of an interval's width
_NEGLIGIBLE = 0.01  # of the total variance: a variance that falls towards 0 has settled at about this


class ZoneIterations(OuterIterations):
    """`problem` is the zones' linear model about the `glm`. The `inner` terms lie on the nodes, the field first."""

    def __init__(
        self,
        problem: Problem,
        pieces: Pieces,
        glm: Glm,
        held: Array,
        rows: Rows,
        averaging: Averaging,
        inner: Sequence[Term],
        rng: np.random.Generator,
    ) -> None:
        field = cast(FieldTerm, inner[0])
        finest = field.variances.names[-1]
        family = problem.family
        self.pieces = pieces
        self.averaging = averaging
        self.averaged = [Averaged(term, averaging) for term in inner]
        self.spectrum = FineSpectrum.below(field.ladder, pieces.size, family)
        self.fine, *self.passing = fine_terms(pieces, family, finest, rows, rng)
        zones = int(pieces.place.max()) + 1
        self._held = held
        super().__init__(problem, glm, rows, field, [*self.averaged[1:], self.fine, *self.passing], zones, rng)
        self.terms[0] = self.averaged[0]
        self.space = Workspace.of(rows, SLACK)
        self.within: Array | None = None  # once measured: the error variance of each piece's departure from its zone
        self.shares = Tangent.at(pieces, family.link, pieces.fixed(glm.beta)).shares
        self._about = (glm.beta, np.zeros(averaging.rows.count))  # the coefficients, and the terms at the nodes
        self._last_move = np.zeros(len(pieces.row))
        self._pace = 1.0
        self.measure_fine()

    def _noise_variances(self, plain_dispersion: float, has_site_term: bool) -> NoiseVariances:
        finest = self.field.variances.names[-1]
        return NoiseVariances(self.problem, plain_dispersion, finest, has_site_term, nugget=self.family.is_linear)

    def _curves(self) -> Curves:
        return Curves(self.problem, held=self._held)

    @property
    def fine_variance(self) -> float:
        """At a unit, on the link scale."""
        return on_link_scale(float(self.fine.variances.values[0]) * self.unit**2, self.family)

    def measure_fine(self) -> None:
        """Work out, at the present shares, how much of the fine variation is left in each zone."""
        self.left = self.spectrum.left_in_zones(self.pieces, self.shares)
        self._renew_fine()

    def _renew_fine(self) -> None:
        self.fine.renew(self.left)
        for term in self.passing:
            term.renew(self.pieces.total(self.shares**2))

    @property
    def fine_within(self) -> Array:
        """The variance of the fine variation within each zone."""
        variance = float(self.fine.variances.values[0]) * self.unit**2
        of_zones = self.left * variance if self.family.is_linear else np.log1p(self.left * variance)
        return np.maximum(self.fine_variance - of_zones, 0)

    def _fit(self, data: Floats, noise: Floats, like: Score | None) -> tuple[float, Score]:
        moved, score = super()._fit(data, noise, like)
        return (moved if self.family.is_linear else moved + self._renew()), score

    def _revise(self, score: Score) -> float:
        """The likelihood hardly feels the finest variances, yet they set the width of the units' intervals."""
        before = self._finest_variance
        change = super()._revise(score)
        self._renew_fine()
        drift = abs(self._finest_variance - before) / (before + _NEGLIGIBLE * self.components.total)
        return change if drift < _SETTLED_FINEST else np.inf

    @property
    def _finest_variance(self) -> float:
        """That of the field's two finest bands and the fine variation: most of what zones average away."""
        return float(self.field.variances.values[-2:].sum() + self.fine.variances.values[0])

    def _renew(self) -> float:
        """Take the tangent at the new fit. Returns how far the old one was out, as a noise-weighted sum of squares."""
        pieces = self.pieces
        averaging = self.averaging
        beta, terms = self._step()
        eta = pieces.fixed(beta) + terms[averaging.nodes.of_piece]
        variance = self.fine_within[pieces.row] if self.within is None else self.within
        tangent = Tangent.at(pieces, self.family.link, eta, variance)
        miss = tangent.link - linear_predictor(self.problem, beta) - averaging.total(averaging.shares * terms)
        self.shares = tangent.shares
        averaging.renew(tangent.shares)
        self.problem = tangent.linear(self.problem, pieces, beta, averaging.total(averaging.shares * terms))
        self.fixed = linear_predictor(self.problem, self.beta)
        self.covariates = Covariates(self.problem.design, self.curves, self.rows.pool)
        self.rows.fill(0, self.space.solution)  # it is no longer orthogonal to the design
        self.curves.clear()
        miss -= np.average(miss, weights=1 / self.working_noise)  # the intercept takes that
        return float((miss**2 / self.working_noise).sum())

    def _step(self) -> tuple[Array, Array]:
        """Move the point of the tangent towards the fit, by less if that is far or swings to and fro."""
        averaging = self.averaging
        pieces = self.pieces
        for term in self.averaged:
            term.gather(self.space.solution)
        values = averaging.empty()
        for term in self.averaged:
            term.inner.blend(values)
        old_beta, old_terms = self._about
        towards = (self.beta - old_beta, values[:, 0] - old_terms)
        move = np.einsum("ij,j->i", pieces.design, towards[0]) + towards[1][averaging.nodes.of_piece]
        move = (move - pieces.mean(move, self.shares)[pieces.row]) * np.sqrt(self.shares / self.shares.sum())
        length = float(np.sqrt(np.einsum("i,i", move, move)))
        move /= max(length, np.finfo(float).tiny)
        swings = np.einsum("i,i", move, self._last_move) < _SWING
        self._pace = self._pace * _CUT if swings else min(self._pace * _RECOVERY, 1.0)
        self._last_move = move
        share = min(self._pace, _LONGEST_MOVE / max(length, _LONGEST_MOVE))
        self._about = (old_beta + share * towards[0], old_terms + share * towards[1])
        return self._about
