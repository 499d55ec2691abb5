"""Maps and plots. Each takes `ax` or makes a figure, returns what it drew on, and never calls `show`."""

from cfgeo.plot._charts import calibration, coefficients, loss, qq, scales
from cfgeo.plot._maps import explore, maps, overview
from cfgeo.plot._series import series

__all__ = ["calibration", "coefficients", "explore", "loss", "maps", "overview", "qq", "scales", "series"]
