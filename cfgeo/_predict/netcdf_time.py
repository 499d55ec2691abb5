"""The time coordinate of an xarray Dataset, by the CF conventions."""

from typing import Any

import numpy as np

from cfgeo._time.kinds import Dates, Periods
from cfgeo._time.timeline import Timeline


def time_coordinate(timeline: Timeline) -> tuple[str, Any, dict[str, str], dict[str, Any]]:
    """Its dimension, values, attributes and encoding. CF has no periods or zones, so those become starts and UTC."""
    kind = timeline.axis.kind
    values = timeline.values
    attributes = {"long_name": timeline.axis.column, "axis": "T"}
    if isinstance(kind, Periods):
        values = values.start_time
        attributes["comment"] = f"The start of each period ({kind.unit})"
    elif not isinstance(kind, Dates):
        return "time", values.to_numpy(), attributes, {"_FillValue": None}
    elif kind.zone is not None:
        values = values.tz_convert(None)
        attributes["comment"] = f"In UTC; the data were in {kind.zone}"
    unit = (
        "days"
        if (values == values.normalize()).all()
        else "seconds"
        if not values.microsecond.any()
        else "milliseconds"
    )
    encoding = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian", "dtype": np.float64}
    return "time", values.to_numpy(), attributes | {"standard_name": "time"}, encoding | {"_FillValue": None}
