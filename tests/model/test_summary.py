import re

import numpy as np
import pytest
import statsmodels.api as sm

import cfgeo


def row(model, label):
    line = next(line for line in str(model.summary()).splitlines() if line.startswith(label))
    return [float(word.replace(",", "")) for word in line.removeprefix(label).replace("*", "").split()]


@pytest.mark.filterwarnings("ignore:Maximum Likelihood")  # statsmodels is asked for no steps
@pytest.mark.parametrize("family", ["poisson", "binomial", "negbin"])
def test_the_glm_column_equals_statsmodels(points, family):
    model = cfgeo.fit(points, f"{'cbind(k, n - k)' if family == 'binomial' else 'y'} ~ x1", family)
    y = np.column_stack([points.k, points.n - points.k]) if family == "binomial" else points.y
    law = {"poisson": sm.families.Poisson(), "binomial": sm.families.Binomial()}.get(family)
    law = law or sm.families.NegativeBinomial(alpha=row(model, "Alpha")[0])
    glm = sm.GLM(y, sm.add_constant(points[["x1"]]), law).fit()
    assert row(model, "x1")[:2] == pytest.approx([glm.params["x1"], glm.bse["x1"]], rel=5e-3)
    assert row(model, "x1")[2:] == pytest.approx(model.coefficients.loc["x1", ["estimate", "se"]].tolist(), rel=5e-3)
    if family == "negbin":
        law = sm.families.NegativeBinomial(alpha=row(model, "Alpha")[1])
        glm = sm.GLM(y, sm.add_constant(points[["x1"]]), law).fit(glm.params, maxiter=0, method="newton")
    assert row(model, "Deviance")[0] == pytest.approx(glm.deviance, rel=1e-3)
    plain, spatial = row(model, "Pseudo-R2 (McFadden)")
    assert plain == pytest.approx(glm.pseudo_rsquared("mcf"), abs=1e-3)
    assert spatial > plain


def test_it_reports_the_setting(model):
    text = str(model.summary())
    assert repr(model.summary()) == text
    for part in (model.formula, "poisson, log link", "EPSG:32654", "400 used", "Validated loss"):
        assert part in text
    assert float(re.search(r"default break is ([\d,.]+) m", text)[1].replace(",", "")) == model.default_break


def test_names_stay_text_in_html(points):
    name = "<script>a & b</script>"
    data = points.rename(columns={"x1": name}).replace({"use": {"shop": "<img src=x>"}})
    html = cfgeo.fit(data, f"y ~ `{name}` + use", "poisson").summary()._repr_html_()
    assert "&lt;script&gt;a &amp; b" in html
    assert set(re.findall(r"<(\w+)", html)) == {
        "div",
        "p",
        "strong",
        "small",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
    }
