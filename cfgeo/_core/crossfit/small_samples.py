"""The degrees of freedom of each coefficient's variance (Satterthwaite 1946; Giesbrecht and Burns 1985).

A coefficient is `b' z`, with the variance `sum over j of b' K_j b`. Each part is as uncertain as its own variance
component, and with few sites that is too much to ignore.
"""

from collections.abc import Sequence

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit import reml
from cfgeo._core.crossfit.solver import Solver

_DF_RANGE = (3.0, 1e9)  # a t distribution with fewer has no variance


def coefficient_df(solver: Solver, contrasts: Array, solved: Floats, noises: Sequence[Floats], doubt: Array) -> Array:
    """The weights `b` are the rows of `contrasts @ solved`, scaled to give each coefficient the variance 1.

    `doubt` is the posterior covariance of the log variances. The solver's solution is spoilt.
    """
    df = np.empty(len(contrasts))
    for first in range(0, len(contrasts), solver.rows.width):
        batch = slice(first, first + solver.rows.width)
        weights = np.einsum("ij,jn->in", contrasts[batch].astype(np.float32), solved)
        solver.rows.fill(0, solver.space.solution)
        solver.rows.write(solver.space.solution, range(len(weights)), weights)
        solver.curves.clear()
        solver.curves.rows.solution[:, : len(weights)] = solver.penalty @ contrasts[batch].T
        parts = reml.energies(solver, noises)[:, : len(weights)]
        df[batch] = 2 / np.maximum(np.einsum("ik,ij,jk->k", parts, doubt, parts), 1e-300)
    return np.clip(df, *_DF_RANGE)
