"""The fine units as the rows that grids and totals default to."""

from dataclasses import replace

import numpy as np

from cfgeo._covariates.features import Attribute, is_areal
from cfgeo._covariates.roles import Roles
from cfgeo._fit.fitted import Fitted
from cfgeo._formula.columns import numbers


def on_units(fitted: Fitted) -> Fitted:
    """The same model, as if its training rows were the fine units. One without such is returned as it is."""
    if (areas := fitted.zones) is None:
        return fitted
    cutter = areas.cutter
    units = areas.support.units
    rows = np.flatnonzero(areas.support.place >= 0)
    table = cutter.unit_table(rows).drop(columns=cutter.changing)
    mass = areas.support.mass
    located = ~np.isnan(units.xy[:, 0])
    return replace(
        fitted,
        data=units.frame(table),
        used=located,
        problem=replace(fitted.problem, xy=units.xy[located]),
        weights=None if mass is None else numbers(table[mass]),
        weights_column=mass,
    )


def own_counts(fitted: Fitted) -> dict[str, Attribute]:
    """The exposures of a model that is `on_units`, as counts to be shared among the cells of any grid."""
    data = fitted.data
    if fitted.zones is None or not fitted.family.is_count or not is_areal(np.asarray(data.geometry.array)):
        return {}
    names = [name for name in Roles.of(fitted.formula.parsed).exposures if name in data.columns]
    return {names[0]: Attribute(data, names[0], summed=True)} if len(names) == 1 else {}
