"""Maps and plots. Each takes `ax` or makes a figure, returns what it drew on, and never calls `show`."""

from cfgeo.plot.charts import calibration, coefficients, loss, qq, scales
from cfgeo.plot.mapping import maps
from cfgeo.plot.page import overview
from cfgeo.plot.web import explore

__all__ = ["calibration", "coefficients", "explore", "loss", "maps", "overview", "qq", "scales"]
