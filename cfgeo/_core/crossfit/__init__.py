"""`method="crossfit"`, the default: every scale is fitted jointly, and judged on rows that it has not seen."""

from cfgeo._core.crossfit.draws import link_draws
from cfgeo._core.crossfit.fitting import estimate
from cfgeo._core.crossfit.lattice.field import LatticeField as FIELD
from cfgeo._core.crossfit.settling import DECAY, KERNEL
from cfgeo._core.crossfit.terms.kinds import FITTED as KINDS

REQUESTS = (*KINDS, "curve")

__all__ = ["DECAY", "FIELD", "KERNEL", "KINDS", "REQUESTS", "estimate", "link_draws"]
