"""Quick seeded versions of the accuracy and coverage experiments in `benchmarks/accuracy.py`."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import cfgeo
from tests.crossfit import oracle

FORMULA = "y ~ x1 + x2"


def fit(data, family, **options):
    return cfgeo.fit(data[~data.test], FORMULA, family=family, threads=1, **options)


@pytest.mark.parametrize(
    ("design", "family", "intercept"),
    [
        ("fine", "gaussian", 0.5),
        ("fine", "poisson", -1.5),
        ("fine", "binomial", 0.5),
        ("coarse", "poisson", 0.5),
        ("multiscale", "poisson", 0.5),
        ("clustered", "poisson", 0.5),
        ("gap", "gaussian", 0.5),
    ],
)
def test_intervals_for_the_mean_hold_the_truth(design, family, intercept):
    covered = []
    for seed in range(4):
        data = cfgeo.simulate(design, 2000, family=family, intercept=intercept, n_test=1000, seed=seed)
        out = fit(data, family).predict(data[data.test])
        covered.append(data.mu[data.test].between(out.pred_lower, out.pred_upper).mean())
    assert 0.90 <= np.mean(covered) <= 0.985


def matern_predictions(data, n):
    """An exact Gaussian process (Matern 3/2), with its range and noise by maximum likelihood."""
    xy, y = data.get_coordinates().to_numpy(), data.y.to_numpy()[:n]
    design = np.column_stack([np.ones(len(data)), data.x1, data.x2])
    distance = np.linalg.norm(xy[:, None] - xy, axis=2)

    def covariance(log_range, rows=slice(None)):
        scaled = distance[rows, rows] / np.exp(log_range)
        return (1 + scaled) * np.exp(-scaled)

    def loss(parameters):
        root = np.linalg.cholesky(covariance(parameters[0], slice(n)) + np.exp(parameters[1]) * np.eye(n))
        white = np.linalg.solve(root, np.column_stack([design[:n], y]))
        return n / 2 * np.log(np.linalg.lstsq(white[:, :-1], white[:, -1])[1][0]) + np.log(np.diag(root)).sum()

    best = optimize.minimize(loss, [6.5, 0.0], method="L-BFGS-B", bounds=[(4, 9), (-4, 4)], tol=1e-5).x
    return oracle.krige(covariance(best[0]), np.full(n, np.exp(best[1])), design, y)[2][n:]


def test_as_accurate_as_an_exact_gaussian_process():
    ratios = []
    for design in ("fine", "coarse", "multiscale", "clustered"):
        data = cfgeo.simulate(design, 600, family="gaussian", n_test=600, seed=7)
        ours = fit(data, "gaussian").predict(data[data.test])["link"]
        errors = [
            np.sqrt(np.mean((link - data.link[data.test]) ** 2)) for link in (ours, matern_predictions(data, 600))
        ]
        ratios.append(errors[0] / errors[1])
    assert max(ratios) < 1.08 and np.mean(ratios) < 1.02


@pytest.mark.parametrize("bandwidth", [None, 800])
def test_a_slope_has_an_honest_standard_error_even_for_a_smooth_covariate(bandwidth):
    z = []
    for seed in range(45):
        family = ("gaussian", "poisson", "binomial")[seed % 3]
        data = cfgeo.simulate("fine", 800, family=family, x1_bandwidth=bandwidth, seed=seed)
        slope = fit(data, family).coefficients.loc["x1"]
        z.append((slope.estimate - data.attrs["coefficients"]["x1"]) / slope.se)
    assert 0.75 < np.sqrt(np.mean(np.square(z))) < 1.25


def test_the_scales_follow_the_true_components():
    correlations = []
    for seed in range(9):
        data = cfgeo.simulate("multiscale", 3000, seed=seed)
        out = fit(data, "poisson").predict(breaks=[500, 1900])
        correlations.append([out[f"{size}_scale"].corr(data[f"z_{size}"]) for size in ("large", "medium", "small")])
    assert (np.median(correlations, axis=0) > [0.65, 0.45, 0.5]).all()


def test_on_noise_the_predictions_are_in_effect_the_glms():
    errors, found = [], 0
    for seed in range(10):
        data = cfgeo.simulate("noise", 1500, n_test=500, seed=seed)
        design = sm.add_constant(data[["x1", "x2"]])
        glm = sm.GLM(data.y[~data.test], design[~data.test], sm.families.Poisson()).fit()
        model = fit(data, "poisson")
        out = model.predict(data)
        errors.append([np.mean((link - data.link)[data.test] ** 2) for link in (out.link, design @ glm.params)])
        found += model.scales["accepted"].any()
        assert out.field.std() < 0.05 and (out.field_sd > 0).all()
    ours, plain = np.sqrt(np.mean(errors, axis=0))
    assert ours < 1.15 * plain and found <= 1


@pytest.mark.parametrize("family", ["poisson", "negbin", "quasipoisson"])
def test_overdispersed_counts_add_up_and_their_intervals_cover(family):
    data, rng = cfgeo.simulate("coarse", 3000, n_test=3000, seed=3), np.random.default_rng(3)
    mean = np.exp(1.5 + 0.5 * data.x1 + 0.7 * data.z)
    shape = mean / 3 if family == "quasipoisson" else 2.0
    data["y"] = rng.poisson(rng.gamma(shape, mean / shape))
    out = fit(data, family).predict(data[data.test])
    assert out.pred.sum() == pytest.approx(mean[data.test].sum(), rel=0.04)
    assert 0.95 <= data.y[data.test].between(out.obs_lower, out.obs_upper).mean() <= 0.985
