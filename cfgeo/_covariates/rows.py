"""Covariates for the rows of a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS
from shapely import GeometryType

from cfgeo._covariates.classes import warn_if_unnamed_codes
from cfgeo._covariates.counts import counts_in_polygons, require_areas
from cfgeo._covariates.exposure import changes_size, exposure_note
from cfgeo._covariates.features import Attribute, Nearest, by_layer, holders, is_areal, overlap_note, take
from cfgeo._covariates.outlines import Outlines, polygon_outlines
from cfgeo._covariates.roles import Roles
from cfgeo._covariates.sampling import Note, Raster
from cfgeo._covariates.sources import Constant, Source
from cfgeo._geo.coordinates import Shapes, crs_of, has_geometry, project_shapes, site_coordinates
from cfgeo._geo.crs import choose_crs
from cfgeo._geo.masks import are_polygons
from cfgeo._geo.spans import Ints
from cfgeo.errors import name_rows

_BEYOND = 0.05  # of a polygon's area; less than this outside a raster is a border that was drawn differently


def sample_rows(
    geometry: GeoSeries, sources: Mapping[str, Source], roles: Roles, note: Note, working: CRS | None = None
) -> pd.DataFrame:
    """Each source's value for each row of `geometry`, by position; NaN where there is none.

    A raster is interpolated at a point and averaged over a polygon; for categories it gives the pixel's own value and
    the mode. Polygons give the value of the one that holds the site, and points and lines that of the nearest, as
    measured in `working`.
    """
    crs = crs_of(geometry)
    shapes = np.asarray(geometry.array)
    spots = geometry if (shapely.get_type_id(shapes) <= GeometryType.POINT).all() else _spots(geometry)
    columns: dict[str, Any] = {}
    for name, source in sources.items():
        if isinstance(source, Constant):
            columns[name] = np.full(len(shapes), source.value)
            continue
        if source.summed:
            require_areas(name, shapes)
        if isinstance(source, Raster):
            columns[name] = source.labelled(_from_raster(source, geometry, spots, name in roles.exposures, note))
        elif source.summed:
            columns[name] = counts_in_polygons(source, shapes, crs)
    for features, attributes in by_layer(sources):
        found = _locate(features, spots, working, list(attributes), note)
        columns |= take(attributes, found)
        for name in attributes:
            if name in roles.exposures and _differ_in_size(shapes, crs, sources[name], found):
                note(exposure_note(name, False, "rows"))
    return pd.DataFrame({name: columns[name] for name in sources}, index=pd.RangeIndex(len(shapes)))


def warn_of_class_codes(sampled: GeoDataFrame, sources: Mapping[str, Source], roles: Roles) -> None:
    """Before a fit, look at each raster that is to get a slope, round a row that it covers."""
    for name, source in sources.items():
        if isinstance(source, Raster) and name in roles.numbers and not source.summed:
            covered = np.flatnonzero(sampled[name].notna())
            if len(covered):
                crs = source.band.frame.crs
                site = site_coordinates(sampled.geometry.iloc[covered[[len(covered) // 2]]], crs)[0]
                warn_if_unnamed_codes(name, source.band, site, crs)


def _spots(geometry: GeoSeries) -> GeoSeries:
    """A point on each shape: a centroid could lie in a neighbour."""
    shapes = np.asarray(geometry.array).copy()
    if geometry.crs.is_geographic:  # one that is drawn across the antimeridian has its middle there
        west, _, east, _ = shapely.bounds(shapes).T
        for row in np.flatnonzero(east - west > 180):
            shapes[row] = project_shapes(shapes[[row]], geometry.crs, geometry.crs)[0]
    spots = shapely.point_on_surface(shapes)
    lines = np.isin(shapely.get_type_id(shapes), (GeometryType.LINESTRING, GeometryType.MULTILINESTRING))
    lines &= has_geometry(shapes)
    spots[lines] = shapely.line_interpolate_point(shapes[lines], 0.5, normalized=True)
    return GeoSeries(spots, crs=geometry.crs)


def _from_raster(raster: Raster, geometry: GeoSeries, spots: GeoSeries, is_exposure: bool, note: Note) -> Any:
    frame = raster.band.frame
    shapes = np.asarray(geometry.array)
    if not are_polygons(shapes).any():
        return raster.at_points(site_coordinates(spots, frame.crs), frame.crs, note)
    outlines = polygon_outlines(shapes, geometry.crs, frame, snap=not raster.summed)
    values = raster.over(outlines, lambda rows: site_coordinates(spots.iloc[rows], frame.crs), frame.crs, note)
    if is_exposure and not raster.summed and changes_size(outlines.areas):
        note(exposure_note(raster.variable, True, "rows"))
    if raster.summed and (short := _reach_beyond(raster, outlines) & ~np.isnan(values)).any():
        note(
            f"The raster for {raster.variable!r} covers only a part of {name_rows(geometry.index, short)}, so the sum "
            "there may be too low. Give a raster that covers them, or clip them to it."
        )
    return values


def _reach_beyond(raster: Raster, outlines: Outlines) -> Any:
    """Which shapes lie in good part outside the raster's rectangle."""
    frame = raster.band.frame
    rectangle = shapely.box(0, 0, frame.distinct_columns, frame.shape[0])
    inside = np.zeros(len(outlines.owner))
    for copy in outlines.copies(frame):
        boxes = shapely.box(*copy.bounds)
        within = shapely.covers(rectangle, boxes)
        crossing = np.flatnonzero(~within & shapely.intersects(rectangle, boxes))
        inside += np.where(within, copy.part_areas, 0)
        inside[crossing] += shapely.area(shapely.intersection(copy.polygons(crossing), rectangle))
    return outlines.by_shape(inside) < (1 - _BEYOND) * outlines.areas


def _locate(features: GeoDataFrame, spots: GeoSeries, working: CRS | None, names: list[str], note: Note) -> Ints:
    """The feature that holds, or is nearest to, each spot; -1 for none."""
    if not has_geometry(np.asarray(spots.array)).any():
        return np.full(len(spots), -1)
    if not is_areal(np.asarray(features.geometry.array)):
        crs = working or choose_crs(spots)
        return Nearest.of(features, crs).find(site_coordinates(spots, crs))
    found, overlapping = holders(features, spots)
    if overlapping:
        note(overlap_note(names))
    return found


def _differ_in_size(shapes: Shapes, crs: CRS, source: Source, found: Ints) -> bool:
    if not isinstance(source, Attribute) or not is_areal(source.shapes):
        return False
    rows = np.flatnonzero((found >= 0) & are_polygons(shapes))
    areas = shapely.area(project_shapes(shapes[rows], crs, source.features.crs))
    return changes_size(areas / shapely.area(source.shapes[found[rows]]))
