"""A group term fitted to training rows, which numbers the groups of any other rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfgeo._formula import columns
from cfgeo._formula.columns import Level
from cfgeo._formula.evaluate import evaluate, require_finite
from cfgeo._formula.notices import warn_once
from cfgeo._formula.penalised import Groups
from cfgeo._formula.syntax import Column, Expression

Codes = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class KnownGroups:
    """The groups of the fitted rows, in order."""

    term: Groups
    levels: list[list[Level]]  # of each key
    members: Codes  # (groups, keys): positions in `levels`

    @classmethod
    def learn(cls, term: Groups, table: pd.DataFrame) -> Self:
        """Fit to rows that have no missing values."""
        levels = []
        positions = []
        group = np.zeros(len(table), np.int64)
        for key in term.keys:
            values = _values(key, table)
            if not isinstance(values, pd.Series):
                require_finite(values, key.text, table.index)
            codes, found = columns.categories(values)
            merged, _ = pd.factorize(_keys(found))  # 2 and "2" are one level
            levels.append([found[i] for i in np.unique(merged, return_index=True)[1]])
            positions.append(merged[codes])
            group = pd.factorize(group * len(found) + positions[-1], sort=True)[0]
        members = np.empty((group.max() + 1, len(levels)), np.int64)
        members[group] = np.column_stack(positions)
        return cls(term, levels, members)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def index(self) -> pd.Index:
        """The groups' labels."""
        labels = [pd.Index(levels)[codes] for levels, codes in zip(self.levels, self.members.T, strict=True)]
        names = [key.text for key in self.term.keys]
        return labels[0].rename(names[0]) if len(labels) == 1 else pd.MultiIndex.from_arrays(labels, names=names)

    def codes(self, table: pd.DataFrame) -> Codes:
        """Each row's group. New groups are numbered on from the fitted ones, and a missing key is one new level."""
        positions = [self._positions(i, table) for i in range(len(self.levels))]
        if len(positions) == 1:
            return positions[0]
        group = np.zeros(len(self) + len(table), np.int64)
        for fitted, new in zip(self.members.T, positions, strict=True):
            both = np.concatenate([fitted, new])
            group = pd.factorize(group * (both.max() + 1) + both)[0]  # in order of appearance, so the fitted first
        return group[len(self) :].astype(np.int64)

    def to_state(self) -> dict[str, Any]:
        return {"levels": self.levels, "members": self.members}

    @classmethod
    def from_state(cls, term: Groups, state: dict[str, Any]) -> Self:
        """Raises `ValueError` for a state that `to_state` could not have written."""
        known = cls(term, [list(levels) for levels in state["levels"]], np.asarray(state["members"], np.int64))
        sizes = [len(levels) for levels in known.levels]
        if (
            len(sizes) != len(term.keys)
            or known.members.shape[1:] != (len(sizes),)
            or not ((known.members >= 0) & (known.members < sizes)).all()
            or not all(isinstance(level, Level) for levels in known.levels for level in levels)
            or not all(index.is_unique for index in known._lookups)
        ):
            raise ValueError("a list of groups is malformed")
        return known

    @cached_property
    def _lookups(self) -> list[pd.Index]:
        lookups = [pd.Index(_keys(levels), dtype=object) for levels in self.levels]
        for index in lookups:
            index.get_indexer(index[:1])  # builds its hash table, which threads must not do at once
        return lookups

    def _positions(self, i: int, table: pd.DataFrame) -> Codes:
        key = self.term.keys[i]
        missing = len(self.levels[i])
        if not all(name in table.columns for name in key.variables):
            return np.full(len(table), missing, np.int64)
        codes, found = columns.categories(_values(key, table))
        keys = _keys(found)
        positions = self._lookups[i].get_indexer(pd.Index(keys, dtype=object))
        new = positions < 0
        positions[new] = missing + 1 + pd.factorize(keys[new])[0]
        return np.append(positions, missing).astype(np.int64)[codes]


def warn_of_misspelt_groups(names: Sequence[str], table: pd.DataFrame) -> None:
    """Rows may go without a column of groups, but hardly mean to if they have it under nearly its name."""
    for name in names:
        if name not in table.columns and (other := columns.lookalike(table, name)) is not None:
            warn_once(f"The data have no column {name!r}, so every row is in a new group. Did you mean {other!r}?")


def _keys(levels: Sequence[Level]) -> NDArray[np.object_]:
    return np.array([level if isinstance(level, str) else columns.key(level) for level in levels], object)


def _values(key: Expression, table: pd.DataFrame) -> Any:
    return table[key.node.name] if isinstance(key.node, Column) else evaluate(key, table)
