"""Units that lack a value. To leave them out would hand their cases to the other units of their zone."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cfgeo._core.arrays import Bools
from cfgeo._fit.support.units import Units
from cfgeo._formula import columns
from cfgeo._geo.masks import kd_tree
from cfgeo.errors import InputError, name_rows, warn

_MOST_FILLED = 0.2  # of the units; more is not the ragged edge of a raster


def without_gaps(units: Units, in_zones: Bools, exposures: Collection[str]) -> Units:
    """A unit in a zone that lacks its exposure holds nobody. Any other value comes from the nearest unit with one."""
    table = units.table.copy(deep=False)
    matters = in_zones.copy()
    for name in sorted(table.columns, key=lambda name: name not in exposures):
        columns.require(table, [name])
        missing = table[name].isna().to_numpy()
        lacking = missing & matters
        where = f"{lacking.sum():,} of the {matters.sum():,} units in the zones"
        if units.grid is None and lacking.any():
            where += f" ({name_rows(table.index, lacking, 'the units')})"
        if name in exposures:
            if lacking.any():
                warn(f"{name!r} is missing in {where}. They are taken to hold nobody; if they do not, fill it in.")
                table[name] = table[name].mask(lacking, 0)
            matters &= columns.numbers(table[name]) != 0
        elif lacking.sum() > _MOST_FILLED * matters.sum():
            raise InputError(f"{name!r} is missing in {where}. Fill it in, or check that its source covers the zones.")
        elif lacking.any():
            warn(f"{name!r} is missing in {where}. Each takes the value of the nearest unit that has one.")
            known = np.flatnonzero(~missing & ~np.isnan(units.xy[:, 0]))
            source = np.arange(len(table))
            source[lacking] = known[kd_tree(units.xy[known]).query(units.xy[lacking])[1]]
            table[name] = table[name].array.take(source)
    return replace(units, table=table)
