"""The report, as Chromium reads it without a network; and what it says of each kind of model."""

from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import cfgeo
from cfgeo._io.write.styles import RISK
from cfgeo._model import fitted_of
from cfgeo._publish import report
from cfgeo._publish.methods import methods_paragraph
from tests.areas.districts import town, units_of
from tests.geo.helpers import cell_model, cells, point_model, points, with_response
from tests.plot.browser import open_page

ODD = '<b>R&D</b> "新宿" </title><script>$x$'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.elements = []
        self.texts = []
        self.feed(source)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    def values(self, attribute):
        return [own[attribute] for _, own in self.elements if attribute in own]


@pytest.fixture
def read(tmp_path, monkeypatch):
    """The page of a model, with its figures laid out but not rendered, which is most of the time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **keywords: None)
    return lambda model, **keywords: Page(model.report(tmp_path / "r.html", **keywords).read_text("utf-8"))


def test_a_browser_shows_the_maps_and_keeps_names_as_text(tmp_path):
    data = cells().assign(use=cells()["use"].map({1: "a", 2: f"b {ODD}", 3: "c"})).rename(columns={"cases": ODD})
    model = cfgeo.fit(data, f"`{ODD}` ~ x + use + offset(log(pop))", "poisson")
    path = model.report(tmp_path / "report.html", title=ODD, per=1000, exceed=20)
    page = Page(open_page(path, (1100, 4000)))
    assert not {"b", "script", "link", "iframe"} & {tag for tag, _ in page.elements}
    assert page.texts.count(ODD) >= 3 and f"use[T.b {ODD}]" in page.texts
    assert page.values("id") == ["data", "model", "effects", "maps", "checks", "methods"]
    assert all(address.startswith(("data:image/png", "#")) for address in page.values("src") + page.values("href"))
    assert "P(rate > 20 per 1,000 pop)" in " ".join(page.values("alt"))
    assert f"{model.ratios().loc['x', 'ratio']:.4g}" in page.texts
    assert f"cfgeo {cfgeo.__version__}" in page.text and "arXiv:2605.01157" in page.text
    pixels = imread(path.with_suffix(".png"))[..., :3]
    assert (np.abs(pixels - to_rgb(RISK[3])).max(axis=2) < 0.05).sum() > 500
    assert not plt.get_fignums()


def test_a_hurdle_with_terms(read):
    data = points().assign(g=points().index % 7, amount=np.exp(points()["y"]) * (points()["cases"] > 3))
    page = read(cfgeo.fit(data, "amount ~ s(x) + factor(use) + (1 | g)", "hurdle_gamma"))
    assert {"odds ratio", "ratio of means"} <= set(page.texts) and "7 values" in page.text
    assert "hurdle model" in page.text and "penalised spline" in page.text and "svc" not in page.text
    assert "Probability of presence" in " ".join(page.values("alt"))


def test_time_and_a_varying_slope(read):
    years = pd.concat([with_response(cells().geometry, k).assign(year=2020 + k) for k in range(3)], ignore_index=True)
    model = cfgeo.fit(years, "y ~ svc(x)", time="year")
    page = read(model, grid=model.predict_grid(500, time="all"))
    assert "year: 3 times, from 2020 to 2022" in page.texts and "rate ratio" not in page.texts
    assert page.values("alt").count("2020; 2021; 2022") == 2 and "Slope of x" in " ".join(page.values("alt"))


def test_zones_over_fine_units(read):
    fine, zones = town()
    page = read(cfgeo.fit(zones, "cases ~ x + offset(log(pop))", "poisson", support=units_of(fine)), relative=True)
    assert "x, in the fine units" in page.texts and "total of the fine units in its zone" in page.text


def test_warnings_and_simulated_data_come_first(read):
    data = points().assign(cases=points()["cases"] * (points().index % 2))
    data.attrs.update(simulated=True, credit="The city's survey")
    text = read(cfgeo.fit(data, "cases ~ 1", "poisson", method="holdout")).text
    assert text.index("simulated") < text.index("These checks warn") < text.index("The city's survey")
    assert "no covariates" in text and "as in the published algorithm" in text


def test_the_methods_say_when_there_is_no_field():
    model = cfgeo.fit(points().assign(y=np.random.default_rng(0).normal(size=300)), "y ~ 1")
    assert "no clear evidence of a spatial field, which was shrunk" in methods_paragraph(fitted_of(model))


def test_too_many_effects_are_cut_short(read, monkeypatch):
    monkeypatch.setattr(report, "_MAX_EFFECTS", 1)
    assert "the first 1 of 2" in read(point_model("y ~ x + pop")).text


def test_effects_that_cannot_be_drawn_leave_the_rest_of_the_page(read, monkeypatch):
    monkeypatch.setattr("cfgeo._report.effects.MAX_COLUMNS", 1)
    assert "The effects are not drawn" in read(point_model("y ~ x * pop")).text


@pytest.mark.parametrize(("keywords", "message"), [({"exceed": "high"}, "exceed must"), ({"grid": 5}, "a Surface")])
def test_a_failure_leaves_the_old_page(tmp_path, keywords, message):
    (tmp_path / "r.html").write_text("old")
    with pytest.raises(cfgeo.InputError, match=message):
        cell_model().report(tmp_path / "r.html", **keywords)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
