"""The variance of each scale, and of the noise: restricted maximum likelihood with a smoothness prior."""

from dataclasses import dataclass, replace

import numpy as np

from cfgeo.core.crossfit.kernels import Floats
from cfgeo.core.crossfit.ladder import Ladder
from cfgeo.core.families import Array
from cfgeo.core.types import Noise, Problem

P = dict(sd2=1.2, c2=-0.4, nu=4, sd1=2.5, slope=-1.0, ssd=3.0, up=2.5, down=3.5, top=0.7, topm=-0.5, prox=0.1, tail=0.25, v0=0.75, s0=0.05, d0=0.1, weak=0.7, fall=64)


@dataclass(frozen=True)
class Evidence:
    """Per variance (the bands, then the noise terms): the data's energy, the simulations' and the information."""

    observed: Array
    expected: Array  # also the degrees of freedom that the term takes
    information: Array  # about relative changes in the variances
    level_freedom: Array


class Spectrum:
    """The estimated variances: one per band of scales, then the dispersion and the nugget if the data can tell them.

    A Poisson response may be overdispersed in both ways, so its dispersion is 1 plus an estimated excess.
    """

    def __init__(self, problem: Problem, ladder: Ladder, plain_dispersion: float) -> None:
        family, y = problem.family, problem.y
        self._shares, self._is_linear = ladder.bands, family.link_name == "identity"
        self._weight = float(problem.weights[0])
        binary = family.is_proportion and bool(((y == 0) | (y == 1)).all())
        self.fits_dispersion = not binary and (family.has_dispersion or family.name == "poisson")
        # Other families' variance functions are the user's choice. With equal weights a nugget is just dispersion.
        self.fits_nugget = bool(np.ptp(problem.weights)) if self._is_linear else not (binary or family.has_dispersion)
        self._base = 0.0 if family.has_dispersion and not binary else 1.0
        self._binary = binary
        self._count = self._shares.shape[1]
        noises = [P["d0"] if self._base else plain_dispersion / 2] * self.fits_dispersion + [P["s0"]] * self.fits_nugget
        self._values = np.append(np.full(self._count, P["v0"] / self._count), noises)
        self._pace, self._last_step = np.ones(len(self._values)), np.zeros(len(self._values))

    @property
    def bands(self) -> Array:
        return self._values[: self._count]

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
        room = self.noise.dispersion / self._weight / 2 if self._is_linear and not self.fits_nugget else self.noise.nugget
        return float(min(finest * min(finest / coarser, P["tail"]), room))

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
        if self._binary:  # the working response follows the variances, so the working model overstates what is known
            evidence = replace(evidence, information=evidence.information * P["weak"])
        step = _best_step(np.log(self._values), evidence, self._count, self.fits_nugget)
        # A term that swings to and fro has been credited with too little information.
        self._pace = np.where(step * self._last_step < -0.2, self._pace / 2, np.minimum(self._pace * 1.5, 1))
        before, self._last_step = self._values, step
        self._values = np.maximum(before * np.exp(step * self._pace), 1e-12)
        if not self._is_linear:
            self._values[: self._count] = np.minimum(self.bands, 25.0)
        fall = float(P["fall"]) ** np.arange(self._count)
        self._values[: self._count] = np.maximum.accumulate(self.bands * fall) / fall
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
        return P["prox"] * step @ step / 2 + change @ (information @ change / 2 - score) + (freedom + 1) @ np.log1p(z * z / freedom) / 2

    step, low, high = np.zeros(len(score)), -P["down"], P["up"]
    best = loss(step)
    for _ in range(25):
        ratio, z = np.exp(step), contrast @ (log_variance + step) - centre
        pull, weight = (information @ (ratio - 1) - score) * ratio, (freedom + 1) / (freedom + z * z)
        gradient = P["prox"] * step + pull + contrast.T @ (weight * z)
        hessian = information * ratio * ratio[:, None] + (contrast.T * weight) @ contrast
        hessian += np.diag(np.maximum(pull, 0) + P["prox"])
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
    parts = [(np.diff(slopes, axis=0), P["c2"], P["sd2"], P["nu"]), (slopes, P["slope"], P["sd1"], 100)]
    if P["top"]:
        parts.append((slopes[:1], P["topm"], P["top"], 100))
    if nugget:
        parts.append((unit[-1:] - unit[bands - 1], 0.0, P["ssd"], 3))
    return (
        np.vstack([rows / sd for rows, _, sd, _ in parts]),
        np.concatenate([np.full(len(rows), mean / sd) for rows, mean, sd, _ in parts]),
        np.concatenate([np.full(len(rows), float(freedom)) for rows, _, _, freedom in parts]),
    )
