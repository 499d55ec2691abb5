"""The table of the terms that can join the field."""

from cfgeo._core.crossfit.protocol import Kind
from cfgeo._core.crossfit.terms.groups import FittedGroups

_KINDS: list[type[Kind]] = [FittedGroups]
KINDS = {kind.kind: kind for kind in _KINDS}
