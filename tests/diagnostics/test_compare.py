"""`cfgeo.compare`, on simulated data whose family is known."""

import numpy as np
import pytest
from scipy import stats

import cfgeo
from cfgeo._validation.comparison import _standard_error
from tests.geo.helpers import points


def fit(formula, family, data=None):
    return cfgeo.fit(points() if data is None else data, formula, family, threads=1, anisotropy=False, regional=False)


@pytest.fixture(scope="module")
def counts():
    return fit("cases ~ x + offset(log(pop))", "poisson")


@pytest.fixture(scope="module")
def plain():
    return fit("cases ~ x + pop", "gaussian")


def test_the_true_family_wins_on_the_folds_and_scores_of_cross_validate(counts, plain):
    table = cfgeo.compare({"normal": plain, "counts": counts}, folds=2, seed=3)
    assert list(table.index) == ["counts", "normal"] and list(table["family"]) == ["poisson", "gaussian"]
    assert table["behind"].iloc[0] == table["behind_se"].iloc[0] == 0
    assert table["behind"].iloc[1] == pytest.approx(np.ptp(table["crps"]))
    assert table["behind"].iloc[1] > 2 * table["behind_se"].iloc[1] > 0
    alone = cfgeo.cross_validate(counts, folds=2, seed=3).scores.loc["cfgeo"]
    for score in ("crps", "mae", "rmse", "coverage"):
        assert table.loc["counts", score] == pytest.approx(alone[score])


def test_shares_are_scored_as_counts_on_the_rows_that_all_models_have():
    rare = points().assign(n=np.round(points()["pop"]) * 100, z=points()["x"].mask(points().index < 7))
    models = [fit("cases ~ x + offset(log(n))", "poisson", rare)]
    with pytest.warns(cfgeo.CfgeoWarning, match="left out"):
        models.append(fit("cbind(cases, n - cases) ~ z", "binomial", rare))
    with pytest.warns(cfgeo.CfgeoWarning, match="7 rows were left out of some"):
        table = cfgeo.compare(models, folds=2, blocks=True)
    assert "293 rows" in table.attrs["description"]
    assert table["crps"][0] == pytest.approx(table["crps"][1], rel=0.02)  # rare successes are Poisson


def test_the_standard_error_is_that_of_a_paired_t_test_and_ignores_copies():
    differences = np.random.default_rng(0).normal(size=40)
    expected = pytest.approx(stats.sem(differences))
    assert _standard_error(differences, np.full(40, 1 / 40), np.arange(40)) == expected
    assert _standard_error(np.tile(differences, 3), np.full(120, 1 / 120), np.arange(120) % 40) == expected


def test_refusals(counts, plain):
    for models in ([counts], counts, [counts, "model.cfgeo"]):
        with pytest.raises(cfgeo.InputError, match="two or more fitted models"):
            cfgeo.compare(models)
    with pytest.raises(cfgeo.InputError, match="distributed.Client"):
        cfgeo.compare([counts, plain], client=4)
    with pytest.raises(cfgeo.InputError, match="different responses, cases and log.*'lognormal'"):
        cfgeo.compare([plain, fit("log(cases + 1) ~ x", "gaussian")])
    with pytest.raises(cfgeo.InputError, match="different rows, or to rows in another order"):
        cfgeo.compare([plain, fit("cases ~ x", "gaussian", points()[::-1])])


@pytest.mark.filterwarnings("ignore::cfgeo.CfgeoWarning")
def test_models_without_rows_or_a_fold_in_common_are_refused(plain):
    early = points().index < 150
    halves = [fit("cases ~ x", "gaussian", points().assign(x=points()["x"].where(kept))) for kept in (early, ~early)]
    with pytest.raises(cfgeo.InputError, match="No row was used by all"):
        cfgeo.compare(halves)
    with pytest.raises(cfgeo.InputError, match="A fold holds none"):
        cfgeo.compare([plain, halves[0]], folds=early)
