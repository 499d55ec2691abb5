"""`method="crossfit"`, the default: every scale is fitted jointly, and judged on rows that it has not seen."""

from cfgeo._core.crossfit.draws import link_draws
from cfgeo._core.crossfit.field import LatticeField as FIELD
from cfgeo._core.crossfit.fitting import DECAY, KERNEL, estimate

__all__ = ["DECAY", "FIELD", "KERNEL", "estimate", "link_draws"]
