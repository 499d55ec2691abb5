"""The fit to zones against dense algebra with the same variances, in double precision."""

import numpy as np
import pytest

import cfgeo
from cfgeo._core.areal.pieces import Tangent
from cfgeo._core.crossfit.areal.fine import FineSpectrum
from cfgeo._model import fitted_of
from tests.areas.districts import town, units_of
from tests.crossfit.oracle import covariances, krige


def dense(model):
    """Kriging of the zones' working responses: beta and its covariance, and the errors of zones and cells."""
    fitted = fitted_of(model)
    estimate = fitted.fit.estimate
    own = fitted.areas.estimate
    pieces = fitted.areas.pieces
    scales = estimate.field.scales
    link = fitted.family.link
    cells = model.predict(fitted.areas.support.units.frame(fitted.areas.support.units.table))
    eta = cells["link"].to_numpy()[fitted.areas.cut.unit]
    tangent = Tangent.at(pieces, link, eta, own.within[pieces.row])
    shares = pieces.by_row(tangent.shares).toarray()

    cov = np.einsum("l,lij->ij", scales.variance, covariances(scales.ladder, pieces.xy))
    for term in estimate.terms:
        cov += term.variance * np.equal.outer(*[pieces.inputs[term.name]] * 2)
    spectrum = FineSpectrum.below(scales.ladder, pieces.size, fitted.family)
    fine = own.fine * spectrum.left_in_zones(pieces, tangent.shares)
    both = np.vstack([shares, np.eye(len(eta))])
    cov = both @ cov @ both.T + np.diag(np.append(fine, np.full(len(eta), estimate.field.unresolved)))
    mean = link.inverse(own.link + (link.name == "log") * own.variance / 2)
    working = own.link + (fitted.problem.y - mean) / link.slope(link.forward(mean))
    response = working - (tangent.link - shares @ (eta - pieces.offset))
    beta, beta_cov, best, variance = krige(cov, 1 / estimate.working_weight, both @ pieces.design, response)
    count = len(response)
    return beta, beta_cov, variance[:count], best[count:] + pieces.offset, variance[count:], eta, cells


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("cases ~ x + offset(log(pop))", "poisson"),
        ("cbind(ill, pop - ill) ~ x", "binomial"),
        ("score ~ x", "gaussian"),
        ("cases ~ x + (1 | use) + offset(log(pop))", "poisson"),
    ],
)
def test_cells_and_zones_agree_with_dense_kriging(formula, family):
    cells, zones = town(seed=1, count=45)
    rng = np.random.default_rng(0)
    cells["use"] = rng.integers(0, 6, len(cells))
    if "use" in formula:
        counts = rng.poisson(cells["pop"] * np.exp(cells["eta"] + rng.normal(0, 0.5, 6)[cells["use"]]))
        zones["cases"] = cells.assign(cases=counts).groupby("zone")["cases"].sum()
    model = cfgeo.fit(zones, formula, family, support=units_of(cells).assign(use=cells["use"]), threads=1)
    beta, cov, of_zones, link, variance, ours, predicted = dense(model)
    sd = predicted["link_sd"].to_numpy()[fitted_of(model).areas.cut.unit]

    assert model.coefficients["estimate"]["x"] == pytest.approx(beta[1], abs=0.1 * np.sqrt(cov[1, 1]))
    assert fitted_of(model).fit.estimate.cov[1, 1] == pytest.approx(cov[1, 1], rel=0.1)
    assert np.sqrt(np.mean((ours - link) ** 2 / variance)) < 0.1
    assert np.mean(sd**2) == pytest.approx(variance.mean(), rel=0.15)
    assert np.quantile(np.abs(np.log(sd**2 / variance)) / 2, 0.9) < 0.3
    assert model.predict()["link_sd"].to_numpy() == pytest.approx(np.sqrt(of_zones), rel=0.2)
