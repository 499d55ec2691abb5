"""From a formula and a table to a design matrix.

A formula may arrive in someone else's model file, so no part of it is ever handed to `eval`. `tokens` and `syntax`
parse it against an allowlist and `evaluate` interprets the tree. formulaic sees generated aliases only: it expands
the terms, chooses the contrasts and computes the polynomial and spline bases.
"""

from cfgeo._formula.design import FittedFormula
from cfgeo._formula.terms import Formula, parse

__all__ = ["FittedFormula", "Formula", "parse"]
