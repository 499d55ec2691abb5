"""Which rows stand for each place at a time: its own then, or else its latest before, or else its first."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely

from cfgeo._core.arrays import Array, Ints
from cfgeo._geo.coordinates import Shapes, has_geometry


def places_of(shapes: Shapes) -> tuple[Ints, Ints]:
    """The first row of each distinct shape, and each row's position among those. Rows with none share a place."""
    centres = np.full((len(shapes), 2), np.nan)
    located = has_geometry(shapes)
    centres[located] = shapely.get_coordinates(shapely.centroid(shapes[located]))
    keys = pd.DataFrame(
        np.column_stack([shapely.bounds(shapes), shapely.area(shapes), shapely.length(shapes), centres])
    )
    place = keys.groupby(list(keys.columns), sort=False, dropna=False).ngroup().to_numpy()
    return np.unique(place, return_index=True)[1], place


def follows(values: pd.Series, keys: Any) -> bool:
    """Whether the rows of each key agree, wherever they have a value."""
    pairs = pd.DataFrame({"key": keys, "code": pd.factorize(values)[0]})
    return not pairs[pairs["code"] >= 0].drop_duplicates()["key"].duplicated().any()


@dataclass(frozen=True, eq=False)
class Timetable:
    """Some rows, sorted by place and then by time.

    >>> timetable = Timetable.of(np.array([0, 1, 0, 0]), np.array([2010, 2012, 2014, 2014]))
    >>> timetable.rows_at(2013), timetable.rows_at(2020)
    (array([0, 1]), array([1, 2, 3]))
    """

    times: Array  # the distinct ones
    order: Ints  # the position of each in its table
    keys: Ints  # the place times `len(times)`, plus the position of the time
    places: Ints  # the distinct ones

    @classmethod
    def of(cls, place: Ints, times: Array) -> Self:
        """Rows whose time is NaN are left out."""
        rows = np.flatnonzero(~np.isnan(times))
        distinct, rank = np.unique(times[rows], return_inverse=True)
        keys = place[rows] * len(distinct) + rank
        order = np.argsort(keys, kind="stable")
        return cls(distinct, rows[order], keys[order], np.unique(place[rows]))

    @property
    def complete(self) -> Array:
        """The times at which every place has a row."""
        return self.times[np.bincount(np.unique(self.keys) % len(self.times)) == len(self.places)]

    def one_row(self, places: Ints, time: float) -> Ints:
        """A row that stands for each of these places; -1 if it has none."""
        found = self._find(places, time)
        return np.where(self.keys[found] // len(self.times) == places, self.order[found], -1)

    def rows_at(self, time: float) -> Ints:
        """All the rows that stand for any place, in their table's order."""
        keys = self.keys[self._find(self.places, time)]
        first = np.searchsorted(self.keys, keys)
        counts = np.searchsorted(self.keys, keys, "right") - first
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.sort(self.order[np.repeat(first, counts) + within])

    def changes(self, values: pd.Series) -> bool:
        """Whether some place has a value at one time that it lacks at another. Age groups, for one, do not change."""
        rows = pd.DataFrame({"key": self.keys, "code": pd.factorize(values)[0][self.order]})
        rows = rows[rows["code"] >= 0].drop_duplicates()
        by_place = rows.groupby(rows["key"] // len(self.times))["code"].transform("nunique")
        return bool((by_place > rows.groupby("key")["code"].transform("size")).any())

    def _find(self, places: Ints, time: float) -> Ints:
        count = len(self.times)
        rank = np.searchsorted(self.times, time, "right") - 1
        latest = np.searchsorted(self.keys, places * count + rank, "right") - 1
        return np.maximum(latest, np.searchsorted(self.keys, places * count)).clip(max=len(self.keys) - 1)
