"""Refuse before a fit what would otherwise fail only after it. Whatever is in doubt is left to the real call."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from cfgeo._cli.sources import Sources
    from cfgeo._formula import Formula


def check_rates(options: argparse.Namespace, formula: Formula) -> None:
    """`--per` and `--relative` need a model that has a rate."""
    from cfgeo._core.families import get_family
    from cfgeo._fit.rates import check_unit

    family = get_family(options.family, options.link)
    check_unit(options.per, options.relative, family.is_proportion, bool(formula.offsets), family.link_name)


def check_grid(options: argparse.Namespace, formula: Formula, table: GeoDataFrame, sources: Sources) -> None:
    """The size of the cells, the sources of covariates, and that points have a source for each."""
    import numpy as np

    from cfgeo._covariates.axes import coordinate_columns
    from cfgeo._covariates.features import is_areal
    from cfgeo._geo.crs import choose_crs
    from cfgeo._geo.grid import CELL_SIZE, check_length
    from cfgeo._predict.grids import missing_on_grid

    if options.cell_size is not None:
        check_length(options.cell_size, CELL_SIZE)
    supplied = sources.supplied(formula)
    # A variable that the table lacks too is the fit's to report.
    lacking = [name for name in _needed(options.layers, formula) if name in table and name not in supplied]
    if not lacking or is_areal(np.asarray(table.geometry.array)):
        return
    if options.time in table:  # a grid knows its time, and with it a season or a holiday
        lacking = [name for name in lacking if (table.groupby(options.time, observed=True)[name].nunique() > 1).any()]
    crs = choose_crs(table.geometry, options.model_crs)
    coordinates = {axis.name for axis in coordinate_columns(table, lacking, crs)}
    if lacking := [name for name in lacking if name not in coordinates]:
        raise missing_on_grid(lacking)


def _needed(layers: list[str] | None, formula: Formula) -> list[str]:
    """The variables that the layers are sure to need."""
    from cfgeo._core.columns import needs_covariates
    from cfgeo._fit.hurdle import PRESENCE
    from cfgeo._predict.grids import needs_offset

    if layers is not None and not needs_covariates(set(layers) - {PRESENCE}):
        return []
    names = formula.variables if layers is None or needs_offset(layers) else formula.term_variables
    return [name for name in names if name not in formula.group_variables]
