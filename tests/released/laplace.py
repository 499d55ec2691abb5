"""A textbook spatial GLMM in dense linear algebra. It shares no code, covariance or approximation with cfgeo.

    link = X beta + u,    u ~ N(0, Matern 3/2),    beta ~ N(0, a wide variance)

The posterior is Laplace's approximation, and the Matern's SD and range maximise the approximate marginal likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, spatial, special

WIDE = 100.0  # the prior variance of a coefficient: flat, beside a posterior variance of less than 1

# For each canonical link: the cumulant function b, and the mean b' and variance b'' of the response.
FAMILIES = {
    "poisson": (np.exp, np.exp, np.exp),
    "binomial": (lambda f: np.logaddexp(0, f), special.expit, lambda f: special.expit(f) * special.expit(-f)),
}


@dataclass
class Posterior:
    link: np.ndarray  # at the new sites
    link_sd: np.ndarray
    beta: np.ndarray
    se: np.ndarray


def matern(xy, other, sd, length):
    scaled = np.sqrt(3) * spatial.distance.cdist(xy, other) / length
    return sd**2 * (1 + scaled) * np.exp(-scaled)


def fit(family, xy, design, y, new_xy, new_design):
    cumulant, mean, variance = FAMILIES[family]
    link = np.log(y + 0.5) if family == "poisson" else np.zeros(len(y))

    def mode(log_parameters):
        """Newton's method for link = K a. With W = b''(link), the factor is that of I + W^1/2 K W^1/2."""
        nonlocal link  # each search starts from the last mode
        prior = matern(xy, xy, *np.exp(log_parameters)) + WIDE * design @ design.T
        for _ in range(50):
            root = np.sqrt(variance(link))
            factor = linalg.cholesky(np.eye(len(y)) + root[:, None] * prior * root, lower=True)
            target = root**2 * link + y - mean(link)
            a = target - root * linalg.cho_solve((factor, True), root * (prior @ target))
            step = prior @ a - link
            link = link + step
            if np.abs(step).max() < 1e-4:
                log_marginal = np.sum(y * link - cumulant(link)) - a @ link / 2 - np.log(np.diag(factor)).sum()
                return log_marginal, a, root, factor
        raise RuntimeError("Newton's method did not converge")

    start = np.log([0.7, np.ptp(xy) / 10])
    simplex = start + [[0, 0], [0.5, 0], [0, 0.5]]
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.05}
    best = optimize.minimize(lambda point: -mode(point)[0], start, method="Nelder-Mead", options=options)
    assert best.success
    _, a, root, factor = mode(best.x)

    def posterior(covariance, prior_variance):
        """The mean and SD of quantities that have this prior covariance with the rows' links."""
        explained = linalg.solve_triangular(factor, root[:, None] * covariance, lower=True)
        return covariance.T @ a, np.sqrt(prior_variance - (explained**2).sum(axis=0))

    sd, length = np.exp(best.x)
    with_new = matern(xy, new_xy, sd, length) + WIDE * design @ new_design.T
    at_new = posterior(with_new, sd**2 + WIDE * (new_design**2).sum(axis=1))
    return Posterior(*at_new, *posterior(WIDE * design, WIDE))
