import numpy as np
import pytest

from cfgeo._io.write.captions import LAYERS, caption_of
from cfgeo._io.write.qml import vector_renderer
from cfgeo._io.write.styles import choose_style, choose_styles

RNG = np.random.default_rng(0)
SAMPLES = {
    "skewed": RNG.lognormal(0, 2, 5000),
    "tiny": RNG.lognormal(-20, 1, 5000),
    "narrow": RNG.normal(1e6, 3, 5000),
    "signed": RNG.normal(0, 1, 5000),
    "counts": RNG.poisson(0.05, 5000).astype(float),
    "constant": np.full(9, 2.5),
    "zeros": np.zeros(9),
    "gaps": np.array([np.nan, -np.inf, 1.0, 2.0]),
    "empty": np.array([np.nan]),
    "large": np.append(RNG.random(1_000_001), 77.0),
}


@pytest.mark.parametrize("layer", ["pred", "field", "relative_risk"])
@pytest.mark.parametrize("sample", SAMPLES)
def test_classes_rise_cover_every_value_and_can_be_told_apart(layer, sample):
    values = SAMPLES[sample]
    style, finite = choose_style(layer, values), values[np.isfinite(values)]
    assert (np.diff(style.edges) > 0).all() and ((finite >= style.edges[0]) & (finite <= style.edges[-1])).all()
    assert len(set(style.colours)) == len(set(style.labels)) == len(style.edges) - 1


def test_skewed_values_use_every_colour_and_hot_spots_stand_out():
    share = np.histogram(SAMPLES["skewed"], choose_style("pred", SAMPLES["skewed"]).edges)[0] / 5000
    assert len(share) == 9 and share.max() < 0.25 and 0 < share[-1] < 0.02


def test_scale_components_diverge_from_zero_and_share_a_scale_side_by_side():
    styles = choose_styles({"large_scale": [0.1, 0.2], "small_scale": [-3, 1], "pred_cv": [0.1, 0.2]})
    edges = np.array(styles["large_scale"].edges)
    assert styles["large_scale"].edges == styles["small_scale"].edges and not styles["pred_cv"].diverging
    assert (edges == -edges[::-1]).all() and styles["large_scale"].colours[len(edges) // 2 - 1] == "#f7f7f7"


@pytest.mark.parametrize("spread", [0.001, 0.2, 3])
def test_relative_risks_are_neutral_at_one_and_cut_at_matching_ratios(spread):
    style = choose_style("relative_risk", RNG.lognormal(0, spread, 1000))
    inner = np.array(style.edges[1:-1])
    assert style.neutral == 1 and style.colours[np.searchsorted(inner, 1)] == "#f7f7f7"
    np.testing.assert_allclose(inner * inner[::-1], 1, rtol=0.02)


def test_dense_points_are_smaller_and_have_no_outline():
    def marker(count):
        symbol = vector_renderer(choose_style("pred", [1, 2]), "pred", 0, count, False).find(".//symbol")
        return {option.get("name"): option.get("value") for option in symbol.iter("Option")}

    assert marker(25_000)["outline_style"] == "no" and "outline_style" not in marker(100)
    assert float(marker(25_000)["size"]) < float(marker(100)["size"]) / 2


@pytest.mark.parametrize("metadata", [{}, {"formula": "{x} ~ 1", "level": "high", "breaks": "?", "link": "log"}])
def test_every_layer_has_a_title_of_its_own_whatever_the_metadata(metadata):
    assert len({caption_of(name, metadata).title for name in LAYERS}) == len(LAYERS)
