import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import cfgeo
from cfgeo._plot import charts


def test_scales_and_loss_show_the_table(model):
    table = model.scales
    ax = model.plot_scales()
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), table[table.accepted][["bandwidth", "sd"]])
    assert ax.get_xscale() == "log" and ax.xaxis.get_major_formatter()(2000) == "2"
    np.testing.assert_array_equal(model.plot_loss().lines[0].get_xydata(), table[["bandwidth", "loss"]])


def test_coefficients_stand_beside_the_plain_glms(model):
    given = plt.gca()
    ax = model.plot_coefficients(ax=given)
    data = cfgeo.simulate("multiscale", 600)
    glm = sm.GLM(data.y, sm.add_constant(data[["x1", "x2"]]), sm.families.Poisson()).fit()
    assert ax is given and [label.get_text() for label in ax.get_yticklabels()] == list(model.coefficients.index[1:])
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), model.coefficients.estimate[1:])
    np.testing.assert_allclose(ax.lines[1].get_xdata(), glm.params[1:], rtol=1e-5)
    np.testing.assert_allclose(np.array(ax.collections[1].get_segments())[..., 0], glm.conf_int()[1:], rtol=1e-4)
    assert "first 1 of 2" in cfgeo.plot.coefficients(model, limit=1).get_title("left")


def test_qq_and_its_thinning(model, monkeypatch):
    values = np.sort(model.residuals().query("out_of_fold")["quantile"])
    whole = np.column_stack([stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values)), values])
    np.testing.assert_allclose(model.plot_qq().lines[0].get_xydata(), whole)
    monkeypatch.setattr(charts, "_QQ_POINTS", 30)
    thinned = model.plot_qq().lines[0].get_ydata()
    assert len(thinned) <= 30 and set(thinned) <= set(values) and tuple(thinned[[0, -1]]) == tuple(values[[0, -1]])


def test_calibration_shows_the_table(model):
    table = cfgeo.diagnostics.calibration(model)
    np.testing.assert_array_equal(model.plot_calibration().lines[0].get_xydata(), table[["predicted", "observed"]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_the_overview_fits_its_page(model, family):
    if family == "gaussian":  # no field and no covariate
        model = cfgeo.fit(cfgeo.simulate("noise", 100, family=family), "y ~ 1")
    figure = model.plot()
    figure.canvas.draw()
    assert len(figure.axes) == 10 and figure.get_suptitle() == model.formula
    assert figure.axes[1].get_title("left").startswith("SD" if family == "gaussian" else "Coefficient of variation")
    boxes = [ax.get_tightbbox() for ax in figure.axes[:9]]
    assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
