"""Coarse-to-fine spatial GLMMs: from a spatial table to risk and uncertainty maps."""

from cfgeo._version import __version__
from cfgeo.errors import CfgeoError, CfgeoWarning, InputError

__all__ = ["CfgeoError", "CfgeoWarning", "InputError", "__version__"]
