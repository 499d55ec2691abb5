"""The example data that come with cfgeo."""

from pathlib import Path

import geopandas as gpd
import pandas as pd

from cfgeo._simulate import city_weeks
from cfgeo.errors import InputError

__all__ = ["catalog", "city_events", "load"]

_SPDATA = "via the R package spData 2.2.1 (Bivand, Nowosad and Lovelace)"
_SETS: dict[str, dict[str, str | bool]] = {
    "city": {
        "description": "A simulated metropolis: case counts in 500 m cells",
        "formula": "cases ~ pop + com + ind + station",
        "family": "poisson",
        "simulated": True,
        "credit": "Simulated for cfgeo; no real place, person or case",
        "licence": "MIT",
    },
    "ny_leukemia": {
        "description": "Leukaemia cases in the census tracts of central New York State, 1978-1982",
        "formula": "cases ~ exposure + age65 + own_home + offset(log(pop))",
        "family": "quasipoisson",
        "simulated": False,
        "credit": f"Waller and Gotway (2004), Applied Spatial Statistics for Public Health Data; {_SPDATA}",
        "licence": "CC0-1.0",
    },
    "nc_sids": {
        "description": "Sudden infant deaths in the counties of North Carolina, 1974-1978 and 1979-1984",
        "formula": "sids74 ~ I(nonwhite74 / births74) + offset(log(births74))",
        "family": "poisson",
        "simulated": False,
        "credit": f"Cressie (1991), Statistics for Spatial Data; {_SPDATA}",
        "licence": "CC0-1.0",
    },
    "lucas_houses": {
        "description": "Sales of single-family houses in Lucas County, Ohio, 1993-1998",
        "formula": "log(price) ~ age + I(age^2) + log(TLA) + log(lotsize)",
        "family": "gaussian",
        "simulated": False,
        "credit": f"Lucas County auditor, through the Spatial Econometrics toolbox for Matlab; {_SPDATA}",
        "licence": "CC0-1.0",
    },
    "city_weekly": {
        "description": "The simulated metropolis over 26 weeks, in 1 km cells; its time is the column week",
        "formula": "cases ~ com + offset(log(people))",
        "family": "poisson",
        "simulated": True,
        "credit": "Simulated for cfgeo; no real place, person or case",
        "licence": "MIT",
    },
}


def catalog() -> pd.DataFrame:
    """List the example data: a row per name, with a description, a formula and family to try, credit and licence.

    Returns:
        A DataFrame indexed by name, with `description`, `formula`, `family`, `simulated`, `credit` and `licence`.

    Examples:
        >>> catalog().index.tolist()
        ['city', 'ny_leukemia', 'nc_sids', 'lucas_houses', 'city_weekly']
    """
    return pd.DataFrame.from_dict(_SETS, orient="index").rename_axis("name")


def load(name: str) -> gpd.GeoDataFrame:
    """Load an example data set. Its row of `catalog()` is in the result's `attrs`.

    Args:
        name: `"city"` or `"city_weekly"` (both simulated), `"ny_leukemia"`, `"nc_sids"` or `"lucas_houses"`.

    Returns:
        A new GeoDataFrame on each call.

    Raises:
        InputError: If there is no data set of that name.

    Examples:
        >>> counties = load("nc_sids")
        >>> len(counties), counties.attrs["simulated"]
        (100, False)
    """
    if not isinstance(name, str) or name not in _SETS:
        raise InputError(f"There is no example data set {name!r}. Choose one of: {', '.join(_SETS)}.")
    data = city_weeks.weekly(_read("city")) if name == "city_weekly" else _read(name)
    data.attrs.update(_SETS[name])
    return data


def city_events() -> gpd.GeoDataFrame:
    """The simulated cases of `"city_weekly"` as events, to try `cfgeo.count_events` on. Nothing in them is real.

    Returns:
        A point and a `date` for each case, from January to June 2024. Its `attrs` say that it is simulated.

    Examples:
        >>> str(city_events()["date"].min())
        '2024-01-01 00:00:00'
    """
    events = city_weeks.events(_read("city"))
    events.attrs.update({key: _SETS["city_weekly"][key] for key in ("simulated", "credit", "licence")})
    return events


def _read(name: str) -> gpd.GeoDataFrame:
    parquet = _folder() / f"{name}.parquet"
    return gpd.read_parquet(parquet) if parquet.exists() else gpd.read_file(parquet.with_suffix(".gpkg"))


def _folder() -> Path:
    """A wheel holds the files inside the package; a checkout holds them beside it."""
    package = Path(__file__).parent
    return package / "_data" if (package / "_data").is_dir() else package.parent / "data"
