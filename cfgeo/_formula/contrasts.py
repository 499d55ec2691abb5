"""Which categories of each term lose their baseline."""

import itertools
from collections.abc import Collection, Sequence

import formulaic
import pandas as pd

from cfgeo._formula.algebra import Term

Block = tuple[tuple[int, bool], ...]
"""The factors whose columns are multiplied, each with whether its baseline is left out."""


def blocks(terms: Sequence[Term], categorical: Collection[int], follows_r: bool) -> tuple[Block, ...]:
    """The columns of R's `model.matrix`. Where those are collinear, as in `g:h`, fewer that span the same model."""
    if not categorical:
        return tuple(tuple((i, False) for i in term) for term in terms)
    if not follows_r:
        return _of_full_rank(terms, categorical)
    of_r = _as_in_r(terms, categorical)
    parts = _parts(of_r, categorical)
    distinct = {frozenset(part): part for part in parts}
    if len(distinct) == len(parts):
        return of_r
    merged = _of_full_rank(terms, categorical)
    is_same_model = set(map(frozenset, _parts(merged, categorical))) == set(distinct)
    return merged if is_same_model else tuple(distinct.values())


def _as_in_r(terms: Sequence[Term], categorical: Collection[int]) -> tuple[Block, ...]:
    """A factor loses its baseline if the rest of its term is empty, or lies within an earlier term."""
    needs_intercept = () not in terms  # the first factor that would lose its baseline then keeps it
    found = []
    for position, term in enumerate(terms):
        earlier = [set(), *map(set, terms[:position])]
        reduced = [i for i in sorted(term) if i in categorical and any(set(term) - {i} <= other for other in earlier)]
        if reduced and needs_intercept:
            del reduced[0]
            needs_intercept = False
        found.append(tuple((i, i in reduced) for i in term))
    return tuple(found)


def _parts(whole: Sequence[Block], categorical: Collection[int]) -> list[Block]:
    """The independent pieces of some blocks: a factor with its baseline is a constant plus its contrasts."""
    parts = []
    for block in whole:
        choices = [
            [(), ((i, True),)] if i in categorical and not reduced else [((i, reduced),)] for i, reduced in block
        ]
        parts += [sum(choice, ()) for choice in itertools.product(*choices)]
    return parts


def _of_full_rank(terms: Sequence[Term], categorical: Collection[int]) -> tuple[Block, ...]:
    """Ask formulaic which baselines to leave out, on a stand-in table of aliases."""
    factors = sorted({i for term in terms for i in term})
    stand_in = {f"f{i}": pd.Categorical([0, 1]) if i in categorical else [0.0, 1.0] for i in factors}
    aliased = [":".join(f"f{i}" for i in term) or "1" for term in terms]
    spec = formulaic.model_matrix(aliased, pd.DataFrame(stand_in), context={}, output="numpy").model_spec
    return tuple(
        tuple((int(part.factor.expr[1:]), bool(part.reduced)) for part in scoped.factors)
        for term in spec.structure
        for scoped in term.scoped_terms
    )
