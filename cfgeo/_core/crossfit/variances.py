"""The variance components of all terms and of the noise: restricted maximum likelihood (REML), with priors.

With P the projected inverse of the covariance and `a = P z`, the REML score of a log variance is half of

    a' K_j a - trace(P K_j),

its observed energy less its expected one; the second is also the part's effective degrees of freedom. Steps use the
average information (Gilmour, Thompson and Cullis 1995). `reml` measures both.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Bools

_LONGEST_STEPS = (-3.5, 2.5)  # of a log variance, in one iteration; too small a variance is the easier to recover from
_INERTIA = 0.1  # keeps a variance where it is when neither the data nor the prior says much
_LEAST_VARIANCE = 1e-12  # single precision still holds its square

# A variance that swings to and fro has been credited with too little information, so its steps are cut.
_SWING = -0.2  # the product of two successive steps
_CUT = 0.5
_RECOVERY = 1.5

# Newton's method for one iteration's step.
_NEWTON_STEPS = 25
_HALVINGS = 8
_NEWTON_GAIN = 0.003  # of log likelihood: far below what any estimate would show


@dataclass(frozen=True)
class Prior:
    """A Student's t prior on a contrast of log variances, which are given by name."""

    contrast: Mapping[str, float]
    centre: float
    scale: float
    df: float

    @classmethod
    def like(cls, name: str, other: str) -> Self:
        """That one variance is loosely like another."""
        return cls({name: 1.0, other: -1.0}, centre=0.0, scale=3.0, df=3)


class Variances:
    """The named variances of one term. A subclass adds priors or limits."""

    is_doubted = False  # whether the term may be absent altogether; see `selection`
    even_odds = 0.0  # the evidence at which a doubted term is as likely there as not
    caution = 0.0
    """The power of the term's overall variance in its prior: 1/2 keeps it about a standard error away from 0."""

    def __init__(self, start: Mapping[str, float]) -> None:
        self.names = list(start)
        self.values = np.array(list(start.values()), float)
        self.edf = np.zeros(len(self.names))  # the effective degrees of freedom that each takes
        self.resting: Bools = np.zeros(len(self.names), bool)  # too weak to matter, and no longer revised

    @property
    def total(self) -> float:
        """The term's variance at a row."""
        return float(self.values.sum())

    def priors(self) -> list[Prior]:
        return []

    def update(self, values: Array) -> None:
        """Take new values, within any limits."""
        self.values = values


@dataclass(frozen=True)
class Score:
    """For each variance: the observed and the expected energy, and the information about its relative change."""

    observed: Array
    expected: Array
    information: Array

    @property
    def signal_share(self) -> Array:
        """Near 1 for a part that the data pin down, and near 0 for one that is lost in the noise."""
        return np.minimum(2 * np.diag(self.information) / self.expected, 1)

    def moved(self, ratio: Array) -> "Score":
        """About what it would be with the variances `ratio` times as large."""
        growth = ratio / (1 + self.signal_share * (ratio - 1))
        return Score(
            self.observed * growth**2 / ratio, self.expected * growth, self.information * growth * growth[:, None]
        )


class VarianceComponents:
    """The variances of several terms, revised together."""

    def __init__(self, blocks: Sequence[Variances]) -> None:
        self.blocks = blocks
        self.names = [name for block in blocks for name in block.names]
        edges = np.cumsum([0] + [len(block.names) for block in blocks])
        self.slices = [slice(start, stop) for start, stop in pairwise(edges.tolist())]
        priors = [prior for block in blocks for prior in block.priors()]
        self._contrast = np.zeros((len(priors), len(self.names)))
        for row, prior in zip(self._contrast, priors, strict=True):
            row[[self.names.index(name) for name in prior.contrast]] = np.divide(
                [*prior.contrast.values()], prior.scale
            )
        self._centre = np.array([prior.centre / prior.scale for prior in priors])
        self._df = np.array([prior.df for prior in priors], float)
        self._push = np.concatenate([np.full(len(b.names), b.caution / max(len(b.names), 1)) for b in blocks])
        self.top_pace = 1.0  # the longest share of a step that is taken
        self._pace = np.ones(len(self.names))
        self._last_step = np.zeros(len(self.names))

    @property
    def values(self) -> Array:
        return np.concatenate([block.values for block in self.blocks])

    @property
    def total(self) -> float:
        return sum(block.total for block in self.blocks)

    def take(self, known: Mapping[str, float]) -> None:
        """Start from these variances, as far as they are named."""
        for block in self.blocks:
            block.values = np.array([known.get(*own) for own in zip(block.names, block.values, strict=True)], float)

    def revise(self, score: Score) -> float:
        """Move towards the posterior mode. Returns the size of the move, in units of log likelihood."""
        before = self.values
        step = self._best_step(np.log(before), score)
        swings = step * self._last_step < _SWING
        self._pace = np.where(swings, self._pace * _CUT, np.minimum(self._pace * _RECOVERY, 1))
        self._pace[np.concatenate([block.resting for block in self.blocks])] = 0
        self._last_step = step
        values = np.maximum(before * np.exp(step * self._pace * self.top_pace), _LEAST_VARIANCE)
        for block, own in zip(self.blocks, self.slices, strict=True):
            block.edf = score.expected[own]
            block.update(values[own])
        change = self.values / before - 1
        return float(change @ score.information @ change / 2)

    def covariance(self, score: Score) -> Array:
        """Of the log variances, in their posterior."""
        z = self._contrast @ np.log(self.values) - self._centre
        prior = (self._contrast.T * (self._df + 1) / (self._df + z * z)) @ self._contrast
        return np.linalg.inv(score.information + prior + np.diag(self._push + _INERTIA))

    def _best_step(self, log_variance: Array, score: Score) -> Array:
        """The change in the log variances that maximises the approximate posterior.

        The log likelihood is taken as quadratic in the variances themselves, which holds for weak and strong alike.
        """
        slope = (score.observed - score.expected) / 2
        information = score.information
        low, high = _LONGEST_STEPS

        def loss(step: Array) -> float:
            change = np.expm1(step)
            z = self._contrast @ (log_variance + step) - self._centre
            prior = (self._df + 1) @ np.log1p(z * z / self._df) + (_INERTIA * step - 2 * self._push) @ step
            return float(change @ (information @ change / 2 - slope) + prior / 2)

        def newton(step: Array) -> Array:
            ratio = np.exp(step)
            z = self._contrast @ (log_variance + step) - self._centre
            pull = (information @ (ratio - 1) - slope) * ratio
            weight = (self._df + 1) / (self._df + z * z)
            gradient = _INERTIA * step - self._push + pull + self._contrast.T @ (weight * z)
            hessian = information * ratio * ratio[:, None] + (self._contrast.T * weight) @ self._contrast
            hessian += np.diag(np.maximum(pull, 0) + _INERTIA)
            free = ((low < step) & (step < high)) | (gradient * step > 0)
            move = np.zeros(len(step))
            move[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
            return move

        step = np.zeros(len(slope))
        best = loss(step)
        for _ in range(_NEWTON_STEPS):
            move = newton(step)
            for shrink in 0.5 ** np.arange(_HALVINGS):
                trial = np.clip(step + shrink * move, low, high)
                if (value := loss(trial)) < best:
                    break
            else:
                break
            gain = best - value
            step = trial
            best = value
            if gain < _NEWTON_GAIN:
                break
        return step
