"""The linear predictors of whole zones."""

from contextlib import closing
from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core import areal_engine
from cfgeo._core.areal.pieces import Pieces, Tangent
from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._core.moments import bounded_sd
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.support.cutting import Cut, Cutter
from cfgeo._fit.support.state import Areas

_BATCHES = 16  # of sixteen draws, which give an SD to within 4 %


def predictable(fitted: Fitted, cutter: Cutter, rows: Ints) -> tuple[Cut, Pieces | None]:
    """Those of the `rows` for whose every piece the model has all that it needs, and those pieces if there are any."""
    cut = cutter.cut(rows[cutter.is_complete[rows]])
    design = fitted.formula.design(cut.table, strict=False)
    known = np.isfinite(design.sum(axis=1) + cut.offset) & (cut.mass > 0)
    whole = cut.is_filled & (cut.total(~known * 1.0) == 0)
    design = design[whole[cut.row]]
    cut = cut.only(whole)
    return cut, cut.pieces(cutter.support, fitted.formula, cutter.family, design) if whole.any() else None


@dataclass(frozen=True)
class ZoneLinks:
    """Of some zones: the linear predictor with its offset, and its error variance."""

    link: Array
    variance: Array

    @classmethod
    def unseen(cls, fitted: Fitted, areas: Areas, pieces: Pieces) -> Self:
        """Of zones that were not fitted, from joint draws at their `pieces`."""
        fit = fitted.fit
        function = fitted.family.link
        values = areal_engine.at_pieces(fit, pieces, ("pred", "link", "link_sd"))
        damping = (bounded_sd(function, values["link_sd"]) / values["link_sd"])[:, None]
        sums = pieces.by_row(pieces.weight)
        new = (pieces.xy, pieces.design, pieces.inputs)
        with closing(areas.errors(fit, new, fit.options.seed, _BATCHES)) as source:
            means = np.hstack(
                [sums @ function.inverse(values["link"][:, None] + damping * errors) for errors in source]
            )
        draws = function.forward(means)
        link = function.forward(sums @ values["pred"]) + draws.mean(axis=1) - function.forward(means.mean(axis=1))

        # The units' overdispersion is part of a zone's linear predictor.
        nugget = 0.0 if fitted.family.is_linear else (fitted.family.nugget or 0.0) + fit.estimate.noise.nugget
        extra = np.log1p(nugget * pieces.total(Tangent.at(pieces, function, values["link"]).shares ** 2))
        return cls(link - fitted.family.is_count * extra / 2, draws.var(axis=1) + extra)


def has_no_exposure(cutter: Cutter, rows: Ints) -> Bools:
    """Which of the `rows` have units, none of which holds anybody."""
    complete = cutter.is_complete[rows]
    out = np.zeros(len(rows), bool)
    if cutter.family.is_count:
        out[complete] = ~cutter.cut(rows[complete]).is_filled & (cutter.unit_counts[rows[complete]] > 0)
    return out
