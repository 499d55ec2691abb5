"""The variance of each scale, and of the noise: restricted maximum likelihood with a smoothness prior."""

from dataclasses import dataclass, replace

import numpy as np

from cfgeo._core.crossfit.kernels import Floats
from cfgeo._core.crossfit.ladder import Ladder
from cfgeo._core.families import Array
from cfgeo._core.scatter import support_of
from cfgeo._core.types import Noise, Problem

_LONGEST_STEPS = (-3.5, 2.5)  # of a log variance, in one round
_INERTIA = 0.1  # keeps a variance where it is when neither the data nor the prior says much
_STEEPEST_FALL = 64.0  # from one band to the next: a smoother field would stall the solver
_MAX_BAND = 25.0  # under a curved link


@dataclass(frozen=True)
class Evidence:
    """Per variance (the bands, then the noise terms): the data's energy, the simulations' and the information."""

    bands: int
    observed: Array
    expected: Array  # also the degrees of freedom that the term takes
    information: Array  # about relative changes in the variances
    level_freedom: Array


class Spectrum:
    """The estimated variances: one per band of scales, then the dispersion and the nugget if the data can tell them.

    A Poisson response may be overdispersed in both ways, so its dispersion is 1 plus an estimated excess.
    """

    def __init__(self, problem: Problem, ladder: Ladder, plain_dispersion: float) -> None:
        family = problem.family
        self._shares, self._is_linear = ladder.bands, family.link_name == "identity"
        self._weight = float(problem.weights[0])
        binary = support_of(problem) == "binary"
        self.fits_dispersion = not binary and (family.has_dispersion or family.name == "poisson")
        # Other families' variance functions are the user's choice. With equal weights a nugget is just dispersion.
        self.fits_nugget = bool(np.ptp(problem.weights)) if self._is_linear else not (binary or family.has_dispersion)
        self._base = 0.0 if family.has_dispersion and not binary else 1.0
        self._binary = binary
        self._count = self._shares.shape[1]
        noises = [0.1 if self._base else plain_dispersion / 2] * self.fits_dispersion + [0.05] * self.fits_nugget
        self._values = np.append(np.full(self._count, 0.75 / self._count), noises)
        self._resting = 0
        self._pace, self._last_step = np.ones(len(self._values)), np.zeros(len(self._values))

    @property
    def bands(self) -> Array:
        return self._values[: self._count]

    @property
    def moving(self) -> Array:
        """`bands`, with zeros for the coarsest once they are too weak to affect the others and are left to rest."""
        return self.bands * (np.arange(self._count) >= self._resting)

    @property
    def levels(self) -> Array:
        return self._shares @ self.bands

    @property
    def noise(self) -> Noise:
        excess = float(self._values[self._count]) if self.fits_dispersion else 0.0
        return Noise(self._base + excess, float(self._values[-1]) if self.fits_nugget else 0.0)

    @property
    def unresolved(self) -> float:
        """The part of the noise that belongs to scales finer than the ladder, by extrapolating the variances."""
        coarser, finest = self.bands[-2:]
        room = self.noise.nugget
        if self._is_linear and not self.fits_nugget:
            room = self.noise.dispersion / self._weight / 2
        return float(min(finest * min(finest / coarser, 0.25), room))

    @property
    def scatter(self) -> Noise:
        """The noise without the unresolved scales."""
        noise = self.noise
        if self.fits_nugget:
            return Noise(noise.dispersion, noise.nugget - self.unresolved)
        return Noise(noise.dispersion - self.unresolved * self._weight)

    def noise_terms(self, variance: Floats) -> list[Floats]:
        """Of each row's noise `variance`, the part that each estimated term makes."""
        noise = self.noise
        own = np.maximum(variance - noise.nugget, 0) * (1 - self._base / noise.dispersion)
        return [own] * self.fits_dispersion + [np.full_like(variance, noise.nugget)] * self.fits_nugget

    def revise(self, evidence: Evidence) -> float:
        """Move towards the posterior mode. Returns the size of the move, in units of log likelihood."""
        # A binary working response follows the variances, so they creep: steps are lengthened, and count for more.
        if self._binary:
            evidence = replace(evidence, information=evidence.information * 0.7)
        step = _best_step(np.log(self._values), evidence, self._count, self.fits_nugget)
        # A term that swings to and fro has been credited with too little information.
        self._pace = np.where(step * self._last_step < -0.2, self._pace / 2, np.minimum(self._pace * 1.5, 1))
        self._pace[: self._resting] = 0
        before, self._last_step = self._values, step
        self._values = np.maximum(before * np.exp(step * self._pace), 1e-12)
        if not self._is_linear:
            self._values[: self._count] = np.minimum(self.bands, _MAX_BAND)
        fall = _STEEPEST_FALL ** np.arange(self._count)
        self._values[: self._count] = np.maximum.accumulate(self.bands * fall) / fall
        small = np.cumsum(self.bands) < 0.01 * self.bands.sum()
        idle = np.cumsum(evidence.expected[: self._count]) < 0.002 * evidence.expected[: self._count].sum()
        self._resting = max(self._resting, int((small & idle).sum()))
        change = self._values / before - 1
        return float(change @ evidence.information @ change / 2) * (10 if self._binary else 1)


def _best_step(log_variance: Array, evidence: Evidence, bands: int, nugget: bool) -> Array:
    """The change in the log variances that maximises the approximate posterior.

    The log likelihood is taken as quadratic in the variances themselves, which holds for weak and strong scales alike.
    """
    score, information = (evidence.observed - evidence.expected) / 2, evidence.information
    contrast, centre, freedom = _prior(len(log_variance), bands, nugget)

    def loss(step: Array) -> float:
        change, z = np.expm1(step), contrast @ (log_variance + step) - centre
        prior = (freedom + 1) @ np.log1p(z * z / freedom) + _INERTIA * step @ step
        return float(change @ (information @ change / 2 - score) + prior / 2)

    step, (low, high) = np.zeros(len(score)), _LONGEST_STEPS
    best = loss(step)
    for _ in range(25):
        ratio, z = np.exp(step), contrast @ (log_variance + step) - centre
        pull, weight = (information @ (ratio - 1) - score) * ratio, (freedom + 1) / (freedom + z * z)
        gradient = _INERTIA * step + pull + contrast.T @ (weight * z)
        hessian = information * ratio * ratio[:, None] + (contrast.T * weight) @ contrast
        hessian += np.diag(np.maximum(pull, 0) + _INERTIA)
        free = ((low < step) & (step < high)) | (gradient * step > 0)
        move = np.zeros(len(step))
        move[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        for shrink in 0.5 ** np.arange(8):
            trial = np.clip(step + shrink * move, low, high)
            if (value := loss(trial)) < best:
                break
        else:
            break
        step, gain, best = trial, best - value, value
        if gain < 0.003:
            break
    return step


def _prior(terms: int, bands: int, nugget: bool) -> tuple[Array, Array, Array]:
    """Contrasts of the log variances that have Student's t priors: the contrasts, their centres, their freedom."""
    unit = np.eye(terms)
    slopes = np.diff(unit[:bands], axis=0)
    parts = [  # contrasts, centre, scale, degrees of freedom
        (np.diff(slopes, axis=0), -0.4, 1.2, 4),  # the spectrum bends gently and downwards, but may have a sharp peak
        (slopes, -1.0, 2.5, 100),  # finer scales tend to be weaker
        (slopes[:1], -0.5, 0.7, 100),  # the coarsest is hard to tell from the intercept, so it follows the next
    ]
    if nugget:
        parts.append((unit[-1:] - unit[bands - 1], 0.0, 3.0, 3))  # the nugget is loosely like the finest scale
    return (
        np.vstack([rows / sd for rows, _, sd, _ in parts]),
        np.concatenate([np.full(len(rows), mean / sd) for rows, mean, sd, _ in parts]),
        np.concatenate([np.full(len(rows), float(freedom)) for rows, _, _, freedom in parts]),
    )
