"""From a formula and a table to a design matrix.

A formula may arrive in someone else's model file, so no part of it is ever handed to `eval`. `tokens` and `syntax`
parse it against an allowlist and `evaluate` interprets the tree. `algebra` and `contrasts` follow R's rules for terms.
formulaic computes the polynomial and spline bases, and sees generated aliases only.
"""

from cfgeo._formula.design import FittedFormula
from cfgeo._formula.terms import Formula, parse

__all__ = ["FittedFormula", "Formula", "parse"]
