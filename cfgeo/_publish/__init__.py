"""Results to hand on: a folder for QGIS, and a report on one page."""
