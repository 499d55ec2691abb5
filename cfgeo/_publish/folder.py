"""A folder with a QGIS project of a model's own rows, and of any zone totals and grid."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from cfgeo._diagnostics.residuals import residual_table
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.rates import observed_columns
from cfgeo._geo.coordinates import project_shapes
from cfgeo._io.atomic import PathLike
from cfgeo._io.write import export, leftovers
from cfgeo._io.write.frames import Frames
from cfgeo._io.write.qgis_project import PROJECT, Project, ProjectLayer, table_layers, within
from cfgeo._predict import grid_exports
from cfgeo._predict.areas.units import default_rows
from cfgeo._predict.framing import in_frames, results_in_frames
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.hurdle import predictor_of
from cfgeo._predict.layer_names import Layers
from cfgeo._predict.provenance import describe, described_columns
from cfgeo._predict.rows import predict_rows
from cfgeo._report.tables import output_metadata, result_tables
from cfgeo.errors import InputError, some, warn

PREDICTIONS = "predictions"
ZONES = "zones"
CHANGE = "change"
UNITS = "units"
ZONE_FILES = (f"{ZONES}.gpkg", PROJECT)


def export_model(
    fitted: Fitted,
    folder: PathLike,
    *,
    zones: GeoDataFrame | None = None,
    change: GeoDataFrame | None = None,
    grid: GridValues | None = None,
    layers: Layers = None,
    level: float = 0.95,
    breaks: Sequence[float] | None = None,
    exceed: float | None = None,
) -> Path:
    """See `Model.export`. The map opens with the first there is of zones, change, fine units or grid, and rows."""
    if zones is not None and not (isinstance(zones, GeoDataFrame) and "rows" in described_columns(zones)):
        raise InputError("zones must be what aggregate() returned, as in export(folder, zones=model.aggregate(wards)).")
    if change is not None and not (isinstance(change, GeoDataFrame) and CHANGE in described_columns(change)):
        raise InputError("change must be what change() returned for rows. Give a Surface as grid=.")
    predicted = predict_rows(fitted, level=level, breaks=breaks, exceed=exceed, layers=layers)
    results = pd.DataFrame(predicted.drop(columns=predicted.active_geometry_name))
    results = results.assign(**observed_columns(fitted), residual=residual_table(fitted, "quantile").to_numpy())
    tables = result_tables(fitted)
    units = None
    if grid is None and fitted.zones is not None:
        units = _unit_results(
            fitted, list(predicted.columns.drop(predicted.active_geometry_name)), level, breaks, exceed
        )

    def write(folder: Path) -> tuple[Project, list[str]]:
        parts = {}
        old = []
        played = []
        for name, table in {ZONES: zones, CHANGE: change, UNITS: units}.items():
            if table is not None:
                parts[name.title()], frames = _write_results(folder, name, table)
                played.append(frames)
            elif (folder / f"{name}.gpkg").exists():
                old.append(f"{name}.gpkg")
        view = (fitted.crs, _bounds(fitted))
        if grid is None:
            old += leftovers.old_rasters(folder, ()) + [export.GPKG] * (folder / export.GPKG).exists()
        else:
            of_grid, left = grid_exports.into_folder(grid, folder, grid.names, None)
            parts["Grid"] = [layer for layer in of_grid.layers if layer.renderer is not None]
            view = (of_grid.crs, of_grid.bounds)
            old += left
            played.append(of_grid.frames)
        path = folder / f"{PREDICTIONS}.gpkg"
        metadata = output_metadata(fitted, level, breaks, exceed)
        features, metadata, frames = in_frames(fitted.time, _without_copies(fitted.data, results), results, metadata)
        parts["Input rows"] = export.write_features(path, PREDICTIONS, features, list(results), tables, metadata)
        listed = _stacked(parts) + table_layers(path.name, tables)
        return Project(fitted.formula.parsed.text, listed, *view, next(filter(None, played), frames)), old

    return export.write_folder(folder, write)


def export_zones(fitted: Fitted, folder: PathLike, zones: GeoDataFrame) -> Path:
    """A project of a result of `aggregate` alone."""
    west, south, east, north = zones.total_bounds

    def write(folder: Path) -> tuple[Project, list[str]]:
        layers, frames = _write_results(folder, ZONES, zones)
        return Project(fitted.formula.parsed.text, layers, zones.crs, (west, south, east, north), frames), []

    return export.write_folder(folder, write)


def _unit_results(
    fitted: Fitted, names: list[str], level: float, breaks: Sequence[float] | None, exceed: float | None
) -> GeoDataFrame | None:
    """The predictions for the fine units, which are the map that such a model is for."""
    assert fitted.zones is not None
    cutter = fitted.zones.cutter
    if len(cutter.support.units.xy) * (1 if fitted.time is None else len(fitted.times)) > export.MAX_EXPORTED_CELLS:
        warn(
            f"The project leaves out the fine units, as they make over {export.MAX_EXPORTED_CELLS:,} rows. Add a grid."
        )
        return None
    rows = default_rows(fitted)
    if lacking := [name for name in fitted.formula.parsed.required_variables if name not in rows.columns]:
        warn(f"The project leaves out the fine units, as {some(lacking)} has several values in one zone.")
        return None
    predicted = predictor_of(fitted).frame(
        rows, columns=names, unseen="nodata", level=level, breaks=breaks, exceed=exceed
    )
    metadata = output_metadata(fitted, level, breaks, exceed)
    if fitted.time is not None:
        metadata["time_column"] = fitted.time.column
        predicted.insert(0, fitted.time.column, rows[fitted.time.column].array)
    describe(predicted, names, metadata)
    return predicted


def _write_results(folder: Path, layer: str, table: GeoDataFrame) -> tuple[list[ProjectLayer], Frames | None]:
    names = described_columns(table)
    features, metadata, frames = results_in_frames(table)
    return export.write_features(folder / f"{layer}.gpkg", layer, features, names, {}, metadata), frames


def _without_copies(data: GeoDataFrame, results: pd.DataFrame) -> GeoDataFrame:
    """A response is often called `observed` already."""
    same = "observed" in data and np.array_equal(data["observed"].to_numpy(), results["observed"].to_numpy())
    return data.drop(columns="observed") if same else data


def _bounds(fitted: Fitted) -> tuple[float, float, float, float]:
    shapes = np.asarray(fitted.data.geometry.array)
    west, south, east, north = shapely.total_bounds(project_shapes(shapes[fitted.used], fitted.data.crs, fitted.crs))
    return west, south, east, north


def _stacked(parts: dict[str, list[ProjectLayer]]) -> list[ProjectLayer]:
    """Several results get a group each, and only the first is switched on."""
    if len(parts) == 1:
        return next(iter(parts.values()))
    first, *others = (within(name, part) for name, part in parts.items())
    return first + [replace(layer, visible=False) for part in others for layer in part]
