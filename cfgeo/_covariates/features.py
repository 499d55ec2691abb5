"""Values from a vector layer: of the polygon that holds a place, of the nearest feature, or shared out by area."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS
from shapely import GeometryType

from cfgeo._covariates.frame import turn_of
from cfgeo._formula.columns import numbers
from cfgeo._geo.coordinates import Array, Shapes, has_geometry, project_shapes, site_coordinates
from cfgeo._geo.masks import are_polygons, kd_tree
from cfgeo._geo.spans import Ints
from cfgeo.errors import InputError, either, name_rows, option, some, warn

_STRAIGHT = 1e-4  # of a turn: an edge this short stays straight on another map


@dataclass(frozen=True, eq=False)
class Attribute:
    """A column of a vector layer."""

    features: GeoDataFrame
    column: str
    summed: bool = False

    @property
    def shapes(self) -> Shapes:
        return np.asarray(self.features.geometry.array)


@dataclass(frozen=True)
class Nearest:
    """Finds the nearest feature. A KD-tree does that much faster, but only for points."""

    tree: Any
    rows: Ints

    @classmethod
    def of(cls, features: GeoDataFrame, crs: CRS) -> Self:
        shapes = np.asarray(features.geometry.array)
        rows = np.flatnonzero(has_geometry(shapes))
        if (shapely.get_type_id(shapes[rows]) == GeometryType.POINT).all():
            return cls(kd_tree(site_coordinates(features.geometry, crs)[rows]), rows)
        return cls(shapely.STRtree(project_shapes(shapes[rows], features.crs, crs)), rows)

    def find(self, xy: Array) -> Ints:
        found = np.full(len(xy), -1)
        known = ~np.isnan(xy[:, 0])
        if isinstance(self.tree, shapely.STRtree):
            found[known] = self.rows[self.tree.nearest(shapely.points(xy[known]))]
        else:
            found[known] = self.rows[self.tree.query(xy[known])[1]]
        return found


def is_areal(shapes: Shapes) -> bool:
    """Whether every geometry is a polygon."""
    return bool(are_polygons(shapes[has_geometry(shapes)]).all())


def holders(features: GeoDataFrame, spots: GeoSeries) -> tuple[Ints, bool]:
    """The last polygon that holds each spot, or -1; and whether any spot lies within several."""
    shapes = np.asarray(features.geometry.array)
    west, _, east, _ = features.total_bounds
    points = project_shapes(np.asarray(spots.array), spots.crs, features.crs, (west + east) / 2)
    owner, spot = shapely.STRtree(points).query(shapes, "intersects")
    shared = np.bincount(spot, minlength=1)[spot] > 1
    inner = spot[shared][shapely.contains(shapes[owner[shared]], points[spot[shared]])]
    found = np.full(len(points), -1)
    np.maximum.at(found, spot, owner)
    return found, len(np.unique(inner)) < len(inner)


def by_layer(sources: Mapping[str, Any]) -> list[tuple[GeoDataFrame, dict[str, Any]]]:
    """Each vector layer once, with the values that it gives for each variable that is not summed."""
    layers: dict[int, tuple[GeoDataFrame, dict[str, Any]]] = {}
    for name, source in sources.items():
        if isinstance(source, Attribute) and not source.summed:
            _, attributes = layers.setdefault(id(source.features), (source.features, {}))
            attributes[name] = source.features[source.column].array
    for features, attributes in layers.values():
        if not has_geometry(np.asarray(features.geometry.array)).any():
            raise InputError(f"The layer given for {some(list(attributes))} has no geometry in it.")
    return list(layers.values())


def take(attributes: dict[str, Any], rows: Ints) -> dict[str, Any]:
    return {name: values.take(rows, allow_fill=True) for name, values in attributes.items()}


def overlap_note(names: list[str]) -> str:
    problem = f"The polygons that supply {some(names)} overlap. Where they do, the last row is used. "
    return problem + "To choose otherwise, pass " + option("covariates") + " with one polygon per place."


def checked_counts(name: str, source: Attribute) -> Attribute:
    """Refuse what cannot be shared by area, and name the counts that no sum will hold."""
    if not has_geometry(source.shapes).any() or not is_areal(source.shapes):
        raise InputError(
            f"Only a raster or polygons can be summed, and the source of {name!r} is neither. Count points into cells "
            + either("with cfgeo.count_events", "in a GIS")
            + " first."
        )
    lost = ~np.isfinite(counts_of(source)) | ~(shapely.area(source.shapes) > 0)
    if lost.any():
        rows = name_rows(source.features.index, lost, "its polygons")
        warn(f"The sums of {name!r} leave out {rows}, for want of a count or of an area. Fill those in, or drop them.")
    return source


def counts_of(source: Attribute) -> Array:
    return numbers(source.features[source.column])


def ground_areas(shapes: Shapes, crs: CRS) -> Array:
    """Areas that can be compared with each other: in degrees, those on a cylindrical equal-area map."""
    if (turn := turn_of(crs)) is None:
        return shapely.area(shapes)

    def flatten(xy: Array) -> Array:
        return np.column_stack([xy[:, 0], np.sin(2 * np.pi * xy[:, 1] / turn)])

    return shapely.area(shapely.transform(shapely.segmentize(shapes, turn * _STRAIGHT), flatten))
