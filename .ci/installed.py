"""Run the main job with a plain install of cfgeo, in an empty folder outside the checkout."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import rasterio

import cfgeo

assert Path(cfgeo.__file__).is_relative_to(sys.prefix), f"cfgeo came from {cfgeo.__file__}"
assert Path(cfgeo.__file__).with_name("py.typed").exists()
for name in cfgeo.datasets.catalog().index:
    assert len(cfgeo.datasets.load(name)) >= 100

city = cfgeo.datasets.load("city")
model = cfgeo.fit(city, "cases ~ pop + com", family="poisson")
model.to_gpkg("risk.gpkg")
model.predict_grid(cell_size=500, breaks=[10_000]).to_geotiff("risk.tif")
features = cfgeo.read("risk.gpkg")
with rasterio.open("risk.tif") as raster:
    pixels = raster.read(raster.descriptions.index("pred") + 1, masked=True)
np.testing.assert_allclose(pixels.sum(), features["pred"].sum(), rtol=1e-4)
np.testing.assert_allclose(pixels.sum(), city["cases"].sum(), rtol=0.1)

city.head().to_wkt().to_excel("city.xlsx", index=False)
assert len(cfgeo.read("city.xlsx", crs=city.crs)) == 5

assert "font-variant-numeric" in model.report("report.html").read_text("utf-8")

for command in (["demo"], ["qgis-plugin", "--folder", "plugins"]):
    subprocess.run([Path(sys.executable).with_name("cfgeo"), *command], check=True, stdout=subprocess.DEVNULL)
assert Path("out/overview.png").stat().st_size > 50_000
assert all(Path("plugins/cfgeo_qgis", name).exists() for name in ("metadata.txt", "icon.svg", "tools.py"))
print(f"cfgeo {cfgeo.__version__} works from {Path(cfgeo.__file__).parent}")
