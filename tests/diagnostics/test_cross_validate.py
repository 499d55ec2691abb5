import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial import KDTree

import cfgeo


@pytest.fixture(scope="module")
def result(model):
    return cfgeo.cross_validate(model, folds=3)


def test_predictions_equal_a_loop_by_hand_and_statsmodels(result, counts):
    table = result.predictions
    held = table["fold"] == 1
    assert table["fold"].value_counts().tolist() == [500] * 3
    expected = cfgeo.fit(counts[~held], "y ~ x1 + x2", "poisson").predict(counts[held])
    for name in ("pred", "link_sd", "obs_lower", "obs_upper"):
        assert_allclose(table[name][held], expected[name])
    glm = smf.poisson("y ~ x1 + x2", counts[~held]).fit(disp=0)
    assert_allclose(table["glm_pred"][held], glm.predict(counts[held]), rtol=1e-5)


def test_scores(result, counts):
    ours, glm, y, pred = result.scores.loc["cfgeo"], result.scores.loc["glm"], counts["y"], result.predictions["pred"]
    expected = [2 * special.kl_div(y, pred).mean(), (y - pred).abs().mean(), np.sqrt(((y - pred) ** 2).mean())]
    assert_allclose(ours[["deviance", "mae", "rmse"]], expected)
    assert (ours < glm)[["deviance", "mae", "rmse", "crps"]].all()
    assert glm["coverage"] < 0.9 < 0.93 < ours["coverage"] < 0.97
    assert np.isnan(ours["auc"])
    assert_allclose(result.fold_scores.xs("cfgeo", level="model")["crps"].mean(), ours["crps"])
    assert "3 random folds" in str(result)
    assert "coverage" in result._repr_html_()


def test_binary_data_get_auc_and_the_brier_score():
    data = cfgeo.simulate("coarse", 500, family="binomial")
    result = cfgeo.cross_validate(data, "y ~ x1", "binomial", link="probit", folds=2)
    pred, yes = result.predictions["pred"], data["y"] == 1
    wins = stats.mannwhitneyu(pred[yes], pred[~yes]).statistic
    assert_allclose(
        result.scores.loc["cfgeo", ["auc", "crps"]], [wins / yes.sum() / (~yes).sum(), ((pred - yes) ** 2).mean()]
    )


@pytest.mark.parametrize("blocks", [True, 2500])
def test_blocks_hold_out_whole_areas(model, counts, result, blocks):
    blocked, xy = cfgeo.cross_validate(model, folds=3, blocks=blocks), counts.get_coordinates().to_numpy()

    def gap(fold):
        return KDTree(xy[fold != 0]).query(xy[fold == 0])[0].mean()

    assert gap(blocked.predictions["fold"]) > 3 * gap(result.predictions["fold"])
    assert blocked.predictions["fold"].value_counts().min() > 400
    assert blocked.predictions["link_sd"].mean() > result.predictions["link_sd"].mean()


def test_rows_at_one_site_share_a_fold(counts):
    data = pd.concat([counts[:100]] * 3)
    folds = cfgeo.cross_validate(data, "y ~ x1", "poisson", folds=2).predictions["fold"]
    assert (folds.groupby(level=0).nunique() == 1).all()


def test_own_labels_rows_left_out_and_categories_of_one_fold(counts):
    data = counts[:300].assign(team=["a", "b", "c"] * 100, use=["x", "y"] * 150)
    data.loc[["site0", "site3", "site6"], "use"] = "z"
    data.loc[["site0", "site3", "site6"], "y"] = 2
    data.loc["site1", "x1"] = np.nan
    with pytest.warns(cfgeo.CfgeoWarning) as caught:
        result = cfgeo.cross_validate(data, "y ~ x1 + use", "poisson", folds="team")
    assert any("3 rows are not scored" in str(warning.message) for warning in caught)
    table = result.predictions
    assert table.index[table["pred"].isna()].tolist() == ["site0", "site1", "site3", "site6"]
    assert table["fold"].drop("site1").tolist() == data["team"].drop("site1").tolist()
    assert np.isfinite(result.scores.drop(columns="auc")).all(axis=None)


def test_a_dask_client_gives_the_same_result(model, result):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        remote = cfgeo.cross_validate(model, folds=3, client=client)
    pd.testing.assert_frame_equal(remote.fold_scores, result.fold_scores)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"folds": 1}, "from 2"),
        ({"folds": 2.5}, "from 2"),
        ({"folds": "district"}, "district"),
        ({"folds": [0, 1]}, "one label for each"),
        ({"folds": np.zeros(1500)}, "from 2"),
        ({"folds": [0, 1, None] * 500}, "no fold label"),
        ({"folds": pd.Series([0, 1] * 750)}, "index"),
        ({"folds": "test", "blocks": True}, "cannot be combined"),
        ({"folds": np.arange(1500) < 5}, "without fold False.*Too few"),
        ({"blocks": 9000}, "smaller blocks"),
        ({"blocks": "yes"}, "blocks must"),
        ({"level": 95}, "level"),
        ({"family": "negbin"}, "own formula"),
        ({"client": "cluster"}, "Client"),
    ],
)
def test_bad_arguments(model, keywords, message):
    with pytest.raises(cfgeo.InputError, match=message):
        cfgeo.cross_validate(model, **keywords)


def test_data_need_a_formula(counts):
    with pytest.raises(cfgeo.InputError, match="formula"):
        cfgeo.cross_validate(counts)
