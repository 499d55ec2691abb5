"""`method="crossfit"`, the default: every scale is fitted jointly, and judged on rows that it has not seen."""

from cfgeo.core.crossfit.draws import link_draws
from cfgeo.core.crossfit.field import LatticeField as FIELD
from cfgeo.core.crossfit.fitting import DECAY, KERNEL, estimate

__all__ = ["DECAY", "FIELD", "KERNEL", "estimate", "link_draws"]
