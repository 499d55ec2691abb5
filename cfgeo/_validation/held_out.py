"""What a fit, and its plain GLM, predict for rows that they have not seen."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cfgeo._core.areal.pieces import Tangent
from cfgeo._core.arrays import Array, Ints
from cfgeo._core.families import Noise
from cfgeo._core.glm import quadratic_form
from cfgeo._core.hurdle import HurdleMean, HurdlePredictive, PartMean
from cfgeo._core.observation import ObservationModel
from cfgeo._core.predict import expected, predict
from cfgeo._core.predictive import Predictive
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.support.cutting import Cutter
from cfgeo._predict.areas.zone_links import ZoneLinks, predictable
from cfgeo._predict.predictor import Predictor


@dataclass(frozen=True)
class Forecast:
    """The columns `pred`, `link` and `link_sd`, and the distribution of the observations."""

    pred: Array
    link: Array
    sd: Array
    predictive: Predictive | HurdlePredictive


def forecasts(fitted: Fitted, xy: Array, table: pd.DataFrame, weights: Array) -> tuple[Forecast, Forecast]:
    """Ours and the GLM's."""
    ours, plain = zip(*(_of_part(part, xy, table, weights) for part in fitted.factors), strict=True)
    if not fitted.parts:
        return ours[0], plain[0]
    return _of_hurdle(*ours), _of_hurdle(*plain)


def zone_forecasts(fitted: Fitted, cutter: Cutter, rows: Ints, weights: Array) -> tuple[Forecast, Forecast]:
    """Ours and the GLM's, for some `rows` of the zones that the `cutter` has."""
    assert fitted.zones is not None
    glm = fitted.fit.glm
    ours, plain = np.full((2, 2, len(rows)), np.nan)
    cut, pieces = predictable(fitted, cutter, rows)
    if pieces is not None:
        known = np.isin(rows, cut.rows)
        links = ZoneLinks.unseen(fitted, fitted.zones, pieces)
        ours[:, known] = links.link, np.sqrt(links.variance)
        tangent = Tangent.at(pieces, glm.family.link, pieces.fixed(glm.beta))
        plain[:, known] = tangent.link, np.sqrt(quadratic_form(pieces.by_row(tangent.shares) @ pieces.design, glm.cov))
    of_glm = ObservationModel(glm.family, Noise(glm.dispersion), fitted.fit.support)
    return (
        _forecast(expected(fitted.fit, *ours)[0], ours[0], ours[1], fitted.row_fit.observations, weights),
        _forecast(glm.family.link.inverse(plain[0]), plain[0], plain[1], of_glm, weights),
    )


def _forecast(pred: Array, link: Array, sd: Array, observations: ObservationModel, weights: Array) -> Forecast:
    return Forecast(pred, link, sd, Predictive(observations, link, sd, weights))


def _of_part(fitted: Fitted, xy: Array, table: pd.DataFrame, weights: Array) -> tuple[Forecast, Forecast]:
    fit = fitted.fit
    glm = fit.glm
    predictor = Predictor.of(fitted)
    design, offset = predictor.inputs(table, "nodata")
    inputs = predictor.term_inputs(table)
    ours = predict(
        fit, xy, design, offset, inputs=inputs, columns=("pred", "link", "link_sd"), threads=fit.options.threads
    )
    link = design @ glm.beta + (0.0 if offset is None else offset)
    sd = np.sqrt(quadratic_form(design, glm.cov))
    plain = ObservationModel(glm.family, Noise(glm.dispersion), fit.support)
    return (
        _forecast(ours["pred"], ours["link"], ours["link_sd"], fit.observations, weights),
        _forecast(glm.family.link.inverse(link), link, sd, plain, weights),
    )


def _of_hurdle(presence: Forecast, amount: Forecast) -> Forecast:
    def mean(part: Forecast) -> PartMean:
        assert isinstance(part.predictive, Predictive)
        return PartMean(part.predictive.model.family.link, part.link, part.sd)

    assert isinstance(amount.predictive, Predictive)
    link, sd = HurdleMean(mean(presence), mean(amount)).log_moments()
    return Forecast(presence.pred * amount.pred, link, sd, HurdlePredictive(presence.pred, amount.predictive))
