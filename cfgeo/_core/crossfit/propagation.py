"""The working response of 0s and 1s, by expectation propagation (Minka 2001).

A trial's likelihood is a step, not a bell, and a variational fit to it is too sure: a strong field's variance then
comes out too small. Here a trial is replaced by the normal observation that, with the cavity distribution N(m, v),
gives the right posterior mean and variance. With Z the trial's probability under the cavity, g = d log Z / dm and
h = -dg / dm, that observation is m + g / h, and its variance 1 / h - v.
"""

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.working import Linearised
from cfgeo._core.families import Link

# Ten nodes give Z to 1 % for a cavity SD of 3.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_LEAST_VARIANCE = 1e-4  # of a cavity: h is a difference of moments, which must keep some digits
_LEAST_KEPT = 0.1  # of the cavity's variance: no trial says more, so less is an error of the quadrature
_LEAST_INFORMATION = 1e-12


def trial_share(weights: Array) -> Array:
    """The share of a row that its cavity leaves out: one trial."""
    return 1 / np.maximum(weights, 1)


def propagate(link: Link, y: Array, weights: Array, mean: Array, variance: Array) -> Linearised:
    """From the cavity's `mean` and `variance`. A row of several trials counts as that many copies of one."""
    variance = np.maximum(variance, _LEAST_VARIANCE)
    sd = np.sqrt(variance)
    power = np.minimum(weights, 1)
    fractional = bool((power < 1).any())
    sign = 2 * y - 1
    total, first, second = np.zeros((3, len(y)))
    for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
        chance = (1 - y) + sign * link.inverse(mean + node * sd)
        mass = weight * (chance**power if fractional else chance)
        total += mass
        first += node * mass
        second += node**2 * mass
    shift = first / total
    kept = np.clip(second / total - shift**2, _LEAST_KEPT, 1)
    copies = 1 / trial_share(weights)
    information = np.maximum((1 / kept - 1) / variance, _LEAST_INFORMATION)
    return Linearised(mean + shift * sd, copies * shift / sd, copies * information)
