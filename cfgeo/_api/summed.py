"""`cfgeo.summed`."""

from typing import Any

from geopandas import GeoDataFrame

from cfgeo._covariates.rasters import is_raster
from cfgeo._covariates.sources import Summed
from cfgeo.errors import InputError


def summed(source: Any) -> Summed:
    """Mark a covariate as a count, such as people per pixel or per district, to be summed and not averaged.

    Each pixel or polygon of the source is taken to be evenly filled. A polygon or grid cell `A` then gets

        sum over the source's units u of  count(u) * area(u within A) / area(u)

    so areas that cover the source once add up to its total. Gaps add nothing, and an area that meets only gaps is
    missing. Points and lines have no area: `fit` and `predict` refuse to sum for them.

    Args:
        source: A raster or a GeoDataFrame of polygons, in any form that `covariates=` takes, such as
            `(raster, band)` or `(polygons, column)`.

    Returns:
        The marked source, to be given in `covariates=`. Nothing is read until then.

    Raises:
        InputError: If `source` is neither a raster nor a layer, as a constant or a dict is.

    Examples:
        >>> import cfgeo
        >>> counties = cfgeo.datasets.load("nc_sids")
        >>> model = cfgeo.fit(counties, "sids74 ~ offset(log(births74))", "poisson")
        >>> deaths = model.predict_grid(5000, covariates={"births74": cfgeo.summed(counties)}, layers=["pred"])
    """
    if isinstance(source, Summed):
        return source
    holder = source[0] if isinstance(source, tuple) and len(source) == 2 else source
    if not (isinstance(holder, GeoDataFrame | Summed) or is_raster(holder)):
        raise InputError(
            f"summed() takes a raster or a GeoDataFrame of polygons, not a {type(holder).__name__}. Mark one source at "
            "a time, as in covariates={'pop': cfgeo.summed('pop.tif')}."
        )
    return Summed(source)
