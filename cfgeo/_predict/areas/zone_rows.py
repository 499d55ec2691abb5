"""`predict()` for the zones themselves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._core import predict as core
from cfgeo._core.areal.pieces import Pieces, Tangent
from cfgeo._core.arrays import Array
from cfgeo._core.columns import needs_covariates
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.support.state import Areas
from cfgeo._predict.areas.zone_links import ZoneLinks, has_no_exposure, predictable
from cfgeo._predict.predictor import Predictor, Unseen

_GIVEN = ["link", "variance", "offset", "weights"]


def predict_zones(fitted: Fitted, areas: Areas, columns: Sequence[str], **keywords: Any) -> GeoDataFrame:
    """The field's columns are the means of the units', by their shares. `keywords` are those of a `Predictor`."""
    assert areas.estimate is not None
    cutter = areas.cutter
    of_field = [name for name in columns if not needs_covariates([name])]
    table = pd.DataFrame(np.nan, pd.RangeIndex(len(areas.used)), _GIVEN + of_field)
    others = np.flatnonzero(~areas.used)
    table.loc[others[has_no_exposure(cutter, others)], "offset"] = -np.inf
    parts = [(areas.cut, areas.pieces, ZoneLinks(areas.estimate.link, areas.estimate.variance))]
    cut, pieces = predictable(fitted, cutter, others)
    if pieces is not None:
        parts.append((cut, pieces, ZoneLinks.unseen(fitted, areas, pieces)))
    for cut, pieces, links in parts:
        offset = Tangent.at(pieces, fitted.family.link, pieces.offset).link
        weights = cutter.precision(cut, fitted.weights)
        table.loc[cut.rows, _GIVEN] = np.column_stack([links.link, links.variance, offset, weights])
        if of_field:
            table.loc[cut.rows, of_field] = _field_means(fitted, pieces, of_field, keywords)

    estimate = replace(fitted.row_fit.estimate, field=_Given(), terms=(), beta=np.array([1.0, 0.0]))  # type: ignore[arg-type]
    own: dict[str, Any] = {"fit": replace(fitted.fit, estimate=estimate), "time": None}
    predictor = _ZonePredictor(**vars(Predictor.of(fitted)) | own)
    wanted = [name for name in columns if name not in of_field]
    values = predictor(np.zeros((len(table), 2)), table, columns=wanted, labels=fitted.data.index, **keywords)
    everything = replace(fitted, used=np.ones(len(table), bool))
    return everything.by_input_row(
        {name: values[name] if name in wanted else table[name].to_numpy() for name in columns}
    )


def _field_means(fitted: Fitted, pieces: Pieces, names: list[str], keywords: dict[str, Any]) -> Array:
    arguments = (fitted.fit, pieces.xy, pieces.design, pieces.offset)
    own = {name: keywords[name] for name in ("breaks", "threads")}
    values = core.predict(*arguments, inputs=pieces.inputs, columns=[*names, "link"], **own)
    shares = Tangent.at(pieces, fitted.family.link, values["link"]).shares
    return np.column_stack([pieces.mean(values[name], shares) for name in names])


class _Given:
    """In place of a field: the design's two columns are the linear predictor and its error variance."""

    def prior_variance(self, xy: Array) -> float:
        return 1.0

    def evaluate(self, xy: Array, breaks: Sequence[float]) -> tuple[Array, Array]:
        return np.zeros((len(breaks) + 1, len(xy))), np.zeros(len(xy))

    def link_variance(self, variance: Array, design: Array, *unused: Any) -> Array:
        return design[:, 1]


@dataclass(frozen=True)
class _ZonePredictor(Predictor):
    """Its table has the columns `_GIVEN`, from which it derives the others as for any row."""

    def inputs(self, table: pd.DataFrame, unseen: Unseen = "raise") -> tuple[Array, Array | None]:
        offset = table["offset"].to_numpy() if self.formula.has_offset else None
        bare = table["link"] - (0.0 if offset is None else offset)
        return np.column_stack([bare, table["variance"]]), offset

    def term_inputs(self, table: pd.DataFrame) -> dict[str, Any]:
        return {}

    def warn_if_outside(self, table: pd.DataFrame, labels: pd.Index | None) -> None:
        """The zones are the data."""

    def warn_of_places(self, xy: Array, field_sd: Array, labels: pd.Index | None) -> None:
        """Likewise."""

    def _observation_weights(self, table: pd.DataFrame, prior: Array | None) -> Array:
        return np.nan_to_num(table["weights"].to_numpy(), nan=1.0)
