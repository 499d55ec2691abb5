"""The table of the effects of groups."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cfgeo._core.columns import check_level
from cfgeo._fit.fitted import Fitted
from cfgeo._formula.groups import KnownGroups
from cfgeo._report.parts import NoSuchTerm, of_parts
from cfgeo.errors import LONG_LIST, InputError, some


def group_table(fitted: Fitted, name: str | None, level: float = 0.95) -> pd.DataFrame:
    """See `Model.groups`."""
    if fitted.parts:
        return pd.concat(of_parts(fitted, lambda part: group_table(part, name, level)), names=["part"])
    reach = special.ndtri((1 + check_level(level)) / 2)
    chosen = _chosen(fitted.formula.groups, name)
    terms: dict[str, Any] = {term.name: term for term in fitted.fit.estimate.terms}
    inputs = fitted.term_rows[1]
    codes = inputs[chosen[0].term.name]
    columns: dict[str, Any] = {}
    for known in chosen:
        term = terms[known.term.name]
        order = np.empty(len(known), np.int64)  # a:b and b:a number the same groups differently
        order[codes] = inputs[known.term.name]
        effect = term.values[order].astype(float)
        sd = np.sqrt(term.variance * term.unexplained[order].astype(float))
        stem = "" if known.term.slope is None else f"coef_{known.term.slope.text}_"
        columns[stem[:-1] or "effect"] = effect
        columns |= {f"{stem}sd": sd, f"{stem}lower": effect - reach * sd, f"{stem}upper": effect + reach * sd}
    return pd.DataFrame(columns | {"rows": np.bincount(codes)}, index=chosen[0].index)


def _chosen(groups: tuple[KnownGroups, ...], name: str | None) -> list[KnownGroups]:
    """The terms of one grouping, the intercept first. In `(1 | a/b)`, "b" names the inner groups."""
    if not groups:
        raise NoSuchTerm("The model has no groups. Add a term such as (1 | g) to the formula.")
    by_keys: dict[frozenset[str], list[KnownGroups]] = {}
    for known in sorted(groups, key=lambda known: known.term.slope is not None):
        by_keys.setdefault(frozenset(key.text for key in known.term.keys), []).append(known)
    text = str(name)
    for wanted in (frozenset([text]), frozenset(part.strip() for part in text.split(":"))):
        if wanted in by_keys:
            return by_keys[wanted]
    found = [
        terms
        for terms in by_keys.values()
        if name is None or any(text in (known.term.name, known.term.keys[-1].text) for known in terms)
    ]
    if len(found) == 1:
        return found[0]
    labels = some([repr(terms[0].term.label) for terms in by_keys.values()], LONG_LIST)
    if found:
        raise InputError(f"The model has several groupings. Name one of: {labels}.")
    raise NoSuchTerm(f"No grouping is called {name!r}. Choose from: {labels}.")
