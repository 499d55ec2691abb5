"""`Model.change`: at rows, or on a grid."""

from numbers import Real
from typing import Any

from geopandas import GeoDataFrame

from cfgeo._fit.fitted import Fitted
from cfgeo._geo.grid import CELL_SIZE
from cfgeo._predict.beside import Keep
from cfgeo._predict.change.cells import change_on_grid
from cfgeo._predict.change.contrast import Contrast
from cfgeo._predict.change.sites import change_at_sites
from cfgeo._predict.grid_values import GridValues
from cfgeo.errors import InputError, option


def change(
    fitted: Fitted,
    start: Any,
    end: Any,
    data: Any,
    grid: dict[str, Any],
    covariates: Any,
    level: float,
    keep: Keep,
    draws: int,
    seed: int,
    progress: bool | None,
) -> GeoDataFrame | GridValues:
    """`grid` holds `cell_size`, `like`, `mask` and `crs`."""
    contrast = Contrast.of(fitted, start, end, level, draws, seed)
    if grid["cell_size"] is not None or grid["like"] is not None:
        if data is not None or keep is not False:
            raise InputError(
                "Ask for rows or for a grid, not both. To keep a grid within polygons, give " + option("mask") + "."
            )
        return change_on_grid(contrast, progress=progress, covariates=covariates, **grid)
    has_mask = not (isinstance(grid["mask"], str) and grid["mask"] == "data")
    if isinstance(data, Real) or has_mask or grid["crs"] is not None:
        raise InputError("For a change on a grid, give " + CELL_SIZE + " or " + option("like") + ".")
    return change_at_sites(contrast, data, covariates, keep, progress)
