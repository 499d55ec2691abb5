"""Residuals, calibration and the health check of a fitted state. `cfgeo.diagnostics` is its public face."""
