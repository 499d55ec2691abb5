"""Writing GeoTIFFs, GeoPackages and QGIS projects."""
