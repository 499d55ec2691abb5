"""The table of the terms that can join the field."""

from cfgeo._core.crossfit.protocol import Kind
from cfgeo._core.crossfit.terms.changing import FittedChanges
from cfgeo._core.crossfit.terms.groups import FittedGroups
from cfgeo._core.crossfit.terms.sites import FittedSites
from cfgeo._core.crossfit.terms.slopes import FittedSlope
from cfgeo._core.crossfit.terms.trend import FittedTrend

_KINDS: list[type[Kind]] = [FittedGroups, FittedSlope]
KINDS = {kind.kind: kind for kind in _KINDS}
"""What a problem can ask for."""

FITTED = KINDS | {kind.kind: kind for kind in (FittedTrend, FittedChanges, FittedSites)}
"""What a fit can hold: the terms in time are built on the field, and site effects come unasked."""
