"""`method="holdout"`: the algorithm of Murakami et al. as published, with the variances of their Appendix 1."""

from cfgeo._core.holdout.draws import link_draws
from cfgeo._core.holdout.field import HoldoutField as FIELD
from cfgeo._core.holdout.fitting import DECAY, KERNEL, estimate

KINDS: dict[str, type] = {}  # the paper has no other terms
REQUESTS = ()

__all__ = ["DECAY", "FIELD", "KERNEL", "KINDS", "REQUESTS", "estimate", "link_draws"]
