"""Checks before a fit that name a term or some rows, which the core knows only by position."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS

from cfgeo._core.arrays import Array
from cfgeo._core.sites import distance_from_centre, strays
from cfgeo._core.threads import SERIAL
from cfgeo._core.types import Problem
from cfgeo._formula import FittedFormula
from cfgeo._geo.origin import warn_if_at_origin
from cfgeo.errors import InputError, name_rows, some, warn

_RANK_TOLERANCE = 1e-7  # as in R's lm
_PARTNER_SHARE = 1e-6  # a term that makes up less of a collinear one is there by rounding
_BLOCK = 4_096  # rows to decompose at a time


def warn_if_misplaced(xy: Array, index: pd.Index, crs: CRS, source: CRS) -> None:
    """Warn of sites at (0, 0), and of others that lie far from the rest. `xy` is in `crs`, and came from `source`."""
    unplaced = warn_if_at_origin(xy, index, crs, source)
    if not unplaced.any():
        _warn_if_remote(xy, index)
    elif not unplaced.all():
        _warn_if_remote(xy[~unplaced], index[~unplaced])


def _warn_if_remote(xy: Array, index: pd.Index) -> None:
    """Warn of a few sites that lie several times farther from the centre than all the others."""
    stray = strays(xy)
    if stray.any():
        kilometres = distance_from_centre(xy) / 1000
        warn(
            f"Some sites lie far from the rest: {name_rows(index, stray)}, up to {kilometres.max():,.1f} km from the "
            f"centre, while all others are within {kilometres[~stray].max():,.1f} km. They are kept; check their "
            "coordinates."
        )


def independent_columns(design: Array) -> list[int]:
    """The columns that are left when each one that those before it determine is taken out."""
    triangle = _triangle(design)
    kept = list(range(design.shape[1]))
    while (j := _first_redundant(np.linalg.qr(triangle[:, kept], mode="r"))) is not None:
        del kept[j]
    return kept


def without_repeated_lines(formula: FittedFormula, design: Array) -> tuple[FittedFormula, Array]:
    """Take out those plain columns of curves that earlier terms of the same variables give, as in `x + s(x)`."""
    made_of = formula.variables_by_column
    start = len(formula.coefficient_names) - sum(len(curve.plain) for curve in formula.curves)
    kept = np.ones(design.shape[1], bool)
    curves = []
    for curve in formula.curves:
        own = range(start, start + len(curve.plain))
        related = [j for j in range(own.stop) if kept[j] and made_of[j] <= curve.variables]
        if own:
            independent = {related[i] for i in independent_columns(design[:, related])}
            kept[own] = [j in independent for j in own]
        curves.append(replace(curve, plain=tuple(compress(curve.plain, kept[own]))))
        start = own.stop
    return (formula, design) if kept.all() else (replace(formula, curves=tuple(curves)), design.compress(kept, axis=1))


def require_identifiable(problem: Problem, names: Sequence[str]) -> None:
    """Refuse collinear terms. A penalised column may lean on the others."""
    fixed = problem.fixed
    design = problem.design if fixed.all() else problem.design[:, fixed]
    require_full_rank(design, [name for name, is_fixed in zip(names, fixed, strict=True) if is_fixed])


def require_full_rank(design: Array, names: Sequence[str], extremes: Array | None = None) -> None:
    """Refuse the first term that the terms before it determine.

    R of the design's QR decomposition will do for it, with the least and the greatest of each column as `extremes`.
    """
    triangle = _triangle(design)
    j = _first_redundant(triangle)
    if j is None:
        return
    lengths = np.linalg.norm(triangle, axis=0)
    column = (design if extremes is None else extremes)[:, j]
    if np.ptp(column) == 0:
        raise InputError(f"The term {names[j]} is constant ({column[0]:g} in every row). Remove it.")
    shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * lengths[:j] / lengths[j]
    partners = [names[i] for i in range(j) if shares[i] > _PARTNER_SHARE]
    raise InputError(
        f"The term {names[j]} is collinear with {some(partners)}, so their effects cannot be told apart. Remove one "
        "of them, or use scale() or poly() if its values differ only in their last digits."
    )


def _triangle(design: Array) -> Array:
    """R of the QR decomposition, by blocks so that the design is never copied whole."""
    n, p = design.shape
    factors = SERIAL.blocks(lambda rows: np.asarray(np.linalg.qr(design[rows], mode="r")), n, max(_BLOCK, 16 * p))
    return np.asarray(np.linalg.qr(np.concatenate(factors), mode="r"))


def _first_redundant(triangle: Any) -> int | None:
    diagonal = np.abs(np.diag(triangle))
    redundant = np.flatnonzero(diagonal <= _RANK_TOLERANCE * np.linalg.norm(triangle, axis=0)[: len(diagonal)])
    return int(redundant[0]) if len(redundant) else None
