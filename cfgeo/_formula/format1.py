"""The terms of a formula in a model file of format 1, which were formulaic's. New fits use `algebra`."""

import ast
from collections.abc import Sequence

import formulaic
from formulaic.errors import FormulaicError

from cfgeo._formula.algebra import MAX_PRODUCTS, Term, TooManyTerms, refuse_power_of_a_name
from cfgeo._formula.syntax import python_tree


def expand(skeleton: Sequence[str]) -> list[Term]:
    """As `algebra.expand`, but `a %in% b` is `b / a`, and a 0 or 1 in brackets is a term of those brackets alone."""
    try:
        python = " ".join("@" if part in (":", "%in%") else part for part in skeleton)
        if _products(python_tree(python)) > MAX_PRODUCTS:
            raise TooManyTerms
        expanded = formulaic.SimpleFormula.from_spec(" ".join(skeleton))
    except (RecursionError, MemoryError):
        raise TooManyTerms from None
    except (FormulaicError, TypeError):  # the latter for nesting within no term
        raise SyntaxError from None
    return [tuple(int(f.expr[1:]) for f in term.factors if f.expr.startswith("f")) for term in expanded]  # type: ignore[union-attr]


def _products(tree: ast.expr) -> int:
    """An upper bound on the work of expanding the terms, so that `a*b*c*...` is refused at once."""
    match tree:
        case ast.Name() | ast.Constant():
            return 1
        case ast.UnaryOp(_, operand):
            return _products(operand)
        case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
            if isinstance(left, ast.Name):
                raise refuse_power_of_a_name()
            return min(_products(left) ** max(power, 1), MAX_PRODUCTS + 1)
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Div(), right):
            return _products(left) + _products(right)
        case ast.BinOp(left, ast.MatMult(), right):
            return _products(left) * _products(right)
        case ast.BinOp(left, ast.Mult(), right):
            return (_products(left) + 1) * (_products(right) + 1) - 1
    raise SyntaxError
