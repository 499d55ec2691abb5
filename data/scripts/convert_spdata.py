"""Write the three real data sets in data/ from the R package spData 2.2.1 (CC0). Needs Rscript.

On Debian: `apt-get install r-cran-spdata`, then
`python data/scripts/convert_spdata.py /usr/lib/R/site-library/spData`.
"""

import io
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import pandas as pd

DATA = Path(__file__).parents[1]

# The slots are read as attributes, so that the R package sp is not needed.
EXPORT_HOUSES = (
    "invisible(lazyLoad(commandArgs(TRUE)[1]));"
    "write.csv(cbind(attr(house, 'data'), attr(house, 'coords')), row.names = FALSE)"
)


def ny_leukemia(package):
    # Of the two copies, this one has valid polygons. Its CRS is UTM 18N on Clarke 1866, which is NAD27's.
    tracts = gpd.read_file(package / "shapes" / "NY8_bna_utm18.gpkg").set_crs("EPSG:26718", allow_override=True)
    names = {"AREAKEY": "tract", "AREANAME": "name", "TRACTCAS": "cases", "POP8": "pop"}
    names |= {"PCTOWNHOME": "own_home", "PCTAGE65P": "age65", "PEXPOSURE": "exposure"}
    tracts = tracts[[*names, "geometry"]].rename(columns=names).astype({"pop": "int32"})
    tracts.insert(1, "county", tracts["tract"].str[:5])
    return tracts


def nc_sids(package):
    # The shapefile has no .prj; spData's manual gives longitude and latitude on Clarke 1866, which is NAD27's.
    counties = gpd.read_file(package / "shapes" / "sids.shp").set_crs("EPSG:4267")
    counts = {"SID74": "sids74", "BIR74": "births74", "NWBIR74": "nonwhite74"}
    counts |= {"SID79": "sids79", "BIR79": "births79", "NWBIR79": "nonwhite79"}
    names = {"NAME": "name", "FIPS": "fips", **counts}
    return counties[[*names, "geometry"]].astype(dict.fromkeys(counts, "int32")).rename(columns=names)


def lucas_houses(package):
    command = ["Rscript", "-e", EXPORT_HOUSES, str(package / "data" / "Rdata")]
    sales = pd.read_csv(io.BytesIO(subprocess.run(command, check=True, capture_output=True).stdout))
    columns = ["price", "age", "TLA", "lotsize", "rooms", "beds", "baths", "stories", "wall", "garage", "syear"]
    points = gpd.points_from_xy(sales["long"], sales["lat"], crs="EPSG:2834")
    return gpd.GeoDataFrame(sales[columns], geometry=points)


if __name__ == "__main__":
    package = Path(sys.argv[1])
    for convert in (ny_leukemia, nc_sids):
        path = DATA / f"{convert.__name__}.gpkg"
        path.unlink(missing_ok=True)
        convert(package).to_file(path, dataset_options={"VERSION": "1.2"}, layer_options={"SPATIAL_INDEX": "NO"})
    lucas_houses(package).to_parquet(DATA / "lucas_houses.parquet", compression="zstd")
