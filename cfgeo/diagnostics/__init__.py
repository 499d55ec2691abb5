"""Residuals, the calibration table, and the health check of a fitted model."""

from cfgeo.diagnostics.checks import check
from cfgeo.diagnostics.report import Check, Verdict
from cfgeo.diagnostics.tables import calibration, residuals

__all__ = ["Check", "Verdict", "calibration", "check", "residuals"]
