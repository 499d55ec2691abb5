"""Reading tables; writing rasters, GeoPackages, QGIS styles and model files."""
