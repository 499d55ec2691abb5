"""The paper's experiments, and the error and coverage of the linear predictor.

python benchmarks/accuracy.py designs         # RMSE and coverage of `link`, by design
python benchmarks/accuracy.py sizes           # MAE, CRPS and AUC against N (the paper's Figures 3, 4 and A1)
python benchmarks/accuracy.py coefficients    # coverage of the slope of x1 (Table 1)
python benchmarks/accuracy.py scales          # correlation with the true components (Table 4)
python benchmarks/accuracy.py real            # cross-validation on the bundled real data
python benchmarks/accuracy.py areas           # areas with a lasting risk of their own
python benchmarks/accuracy.py tests           # how often a covariate with no effect is significant
python benchmarks/accuracy.py weights         # survey weights, and presence-only data
python benchmarks/accuracy.py hard            # a dense town in a thin network; 0s and 1s with a strong field
python benchmarks/accuracy.py precise         # nearly noiseless readings of a rough field
python benchmarks/accuracy.py components      # coverage of the scale components
"""

import argparse
import itertools
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from peers import FORMULA, available, print_table, run, split
from sklearn.metrics import roc_auc_score

import cfgeo
from cfgeo._core.families import Noise, get_family
from cfgeo._core.moments import response_moments
from cfgeo._core.observation import ObservationModel
from cfgeo._core.predictive import Predictive

sys.path.append(str(Path(__file__).parents[1]))
from benchmarks import precise_readings
from benchmarks import survey_scores as survey

FAMILIES = ("gaussian", "poisson", "binomial")
DESIGNS = [
    *(("fine", family, 0.5) for family in FAMILIES),
    ("fine", "poisson", -1.5),
    ("coarse", "poisson", 0.5),
    ("coarse", "binomial", 0.5),
    ("multiscale", "poisson", 0.5),
    ("multiscale", "poisson", -1.5),
    ("clustered", "poisson", 0.5),
    ("gap", "gaussian", 0.5),
    ("noise", "poisson", 0.5),
]
# Murakami et al., Table 1 (coverage by CF-GLMM, in the order of FAMILIES) and Table 4 (medians).
PAPER_COVERAGE = {"fine": (0.77, 0.93, 0.93), "coarse": (0.98, 0.96, 0.95)}
PAPER_CORRELATIONS = {0.5: (0.775, 0.478, 0.500), -1.5: (0.740, 0.451, 0.442)}


def designs(methods: list[str], seeds: range, arguments: argparse.Namespace) -> None:
    rows = []
    for design, family, intercept in DESIGNS:
        for seed in seeds:
            train, test = split(
                cfgeo.simulate(design, 3000, family=family, intercept=intercept, n_test=2000, seed=seed)
            )
            for method in methods:
                result = run(method, train, test, family)
                error = result.link - test.link.to_numpy()
                case = f"{design}, {family}" + (", many zeros" if intercept < 0 else "")
                rows.append((case, method, np.sqrt(np.mean(error**2)), np.mean(np.abs(error) < 1.96 * result.sd)))
    print_table(_means(rows, ["case", "method"], ["RMSE", "coverage"]))


def sizes(methods: list[str], seeds: range, arguments: argparse.Namespace) -> None:
    for design, family, intercept in (DESIGNS[1], DESIGNS[3], DESIGNS[4], DESIGNS[0], DESIGNS[2]):
        rows = []
        for n in arguments.sizes:
            for seed in seeds:
                train, test = split(
                    cfgeo.simulate(design, n, family=family, intercept=intercept, n_test=2000, seed=seed)
                )
                for method in methods:
                    if method != "gpboost" or n <= arguments.gpboost_up_to:
                        rows.append((n, method, *_scores(run(method, train, test, family), test.y.to_numpy(), family)))
        print(f"{design}, {family}, intercept {intercept}\n")
        print_table(_means(rows, ["N", "method"], ["AUC"] if family == "binomial" else ["MAE", "CRPS"]))


def _scores(result, y: np.ndarray, name: str) -> tuple[float, ...]:
    """Every method is scored by one predictive distribution: the family's own, around its normal linear predictor."""
    family = get_family(name)
    mean = response_moments(family.link, result.link, result.sd)[0]
    if name == "binomial":
        return (roc_auc_score(y, mean),)
    scatter = ObservationModel(family, Noise(result.dispersion), "whole" if family.is_count else "real")
    return np.abs(y - mean).mean(), Predictive(scatter, result.link, result.sd).crps(y.astype(float)).mean()


def coefficients(methods: list[str], seeds: range, arguments: argparse.Namespace) -> None:
    rows = []
    for design, bandwidth in (("fine", None), ("coarse", None), ("fine", 800), ("coarse", 800)):
        for index, family in enumerate(FAMILIES):
            case = f"{design}{', smooth x1' if bandwidth else ''}, {family}"
            for seed in seeds:
                data = cfgeo.simulate(design, 6000, family=family, n_test=1, x1_bandwidth=bandwidth, seed=seed)
                for method in methods:
                    result = run(method, *split(data), family)
                    error = result.beta - data.attrs["coefficients"]["x1"]
                    rows.append((case, method, float(abs(error) < 1.96 * result.se), result.se, error))
            if not bandwidth:
                rows.append((case, "paper", PAPER_COVERAGE[design][index], np.nan, np.nan))
    print_table(_means(rows, ["case", "method"], ["coverage", "SE", "bias"]).dropna(axis=1, how="all"))


def scales(methods: list[str], seeds: range, arguments: argparse.Namespace) -> None:
    rows, sizes = [], ["large", "medium", "small"]
    for intercept, published in PAPER_CORRELATIONS.items():
        for seed in seeds:
            data = cfgeo.simulate("multiscale", 3000, intercept=intercept, seed=seed)
            for method in methods:
                out = cfgeo.fit(data, FORMULA, family="poisson", method=method, threads=1).predict(breaks=[500, 1900])
                pairs = ((out[f"{size}_scale"], data[f"z_{size}"]) for size in sizes)
                rows.append((str(intercept), method, *(ours.corr(true) if ours.std() else 0.0 for ours, true in pairs)))
        rows.append((str(intercept), "paper", *published))
    keys = ["intercept", "method"]
    print_table(pd.DataFrame(rows, columns=keys + sizes).groupby(keys, sort=False).median())


def real(methods: list[str], seeds: range, arguments: argparse.Namespace) -> None:
    rows = []
    for name, entry in cfgeo.datasets.catalog().query("not simulated").iterrows():
        data = cfgeo.datasets.load(name)
        for folds, seed, method in itertools.product(("random", "blocks"), seeds, methods):
            settings = {"blocks": folds == "blocks", "seed": seed, "method": method, "threads": 1, "progress": False}
            scores = cfgeo.cross_validate(data, entry.formula, entry.family, **settings).scores
            for model, label in (("cfgeo", method), ("glm", "glm")):
                rows.append((f"{name}, {folds}", label, *scores.loc[model, ["deviance", "coverage"]]))
    print_table(_means(rows, ["case", "method"], ["deviance", "coverage"]))


def _means(rows: list[tuple], keys: list[str], scores: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=keys + scores).groupby(keys, sort=False).mean().unstack(sort=False)


def replicated(cases: dict, methods: list[str], seeds: range, arguments: argparse.Namespace) -> None:
    """The mean of each case's scores."""
    warnings.filterwarnings("ignore", "The predictions in .* are mostly prior")
    scores = {name: pd.DataFrame(case(np.random.default_rng(seed)) for seed in seeds) for name, case in cases.items()}
    print_table(pd.DataFrame({name: table.mean() for name, table in scores.items()}).T.rename_axis("case"))


AREAS = {
    "25 expected, SD 0.25": survey.own_risk,
    "3 expected": partial(survey.own_risk, expected=3),
    "500 expected, all alike": partial(survey.own_risk, expected=500, spread=0),
    "SD 0.7": partial(survey.own_risk, own=0.7),
    "SD 0": partial(survey.own_risk, own=0),
    "40 areas": partial(survey.own_risk, count=40),
    "binomial": partial(survey.own_risk, family="binomial"),
}
TESTS = {
    f"{name}, {covariate}": partial(survey.false_positive, **design, field=field, smooth=smooth)
    for name, design in {
        "30 areas": {"sites": 30, "rows": 1, "family": "poisson", "own": 0.3},
        "60 villages of 40": {"sites": 60, "rows": 40, "family": "gaussian", "own": 0.25},
        "30 villages of 20, binary": {"sites": 30, "rows": 20, "family": "binomial", "own": 0.5},
    }.items()
    for covariate, field, smooth in (("rough x", 0, False), ("smooth x", 0, True), ("smooth x, field", 0.5, True))
}
WEIGHTS = {
    "survey, unweighted": partial(survey.survey_weights, scale=None),
    "survey, weights of about 1": survey.survey_weights,
    "survey, weights of about 1,000": partial(survey.survey_weights, scale=1000),
    "survey, no field": partial(survey.survey_weights, field=0),
    "presences, unweighted": partial(survey.presence_only, background_weight=1),
    "presences, background of weight 1,000": partial(survey.presence_only, background_weight=1000),
    "presences, down-weighted Poisson": survey.presence_only,
}
HARD = {
    "town, 185 of 500 sites": survey.dense_town,
    "town, 150 of 5,000 sites": partial(survey.dense_town, count=5000, share=0.03),
    **{
        f"binary, SD 3, length {length:,} m": partial(survey.strong_binary, length=length)
        for length in (2500, 1000, 500)
    },
}
PRECISE = {
    name: partial(precise_readings.coverage, **design)
    for name, design in {
        "noise 0.05": {},
        "noise 0.01": {"noise": 0.01},
        "noise 0.2": {"noise": 0.2},
        "length 450 m": {"length": 450},
        "length 2,500 m": {"length": 2500},
        "80 sites": {"count": 80},
        "3,000 sites, length 450 m": {"count": 3000, "length": 450},
        "towns": {"layout": "towns"},
        "grid": {"layout": "grid"},
        "transects": {"layout": "transects"},
        "triplets": {"layout": "triplets"},
        "120 sites of 8 rows": {"count": 120, "repeats": 8},
        "poisson, counts of about 400": {"family": "poisson"},
        "gamma": {"family": "gamma"},
    }.items()
}
COMPONENTS = {
    "gaussian": survey.component_coverage,
    "gaussian, equal variances": partial(survey.component_coverage, fall=1.0),
    "gaussian, 300 rows": partial(survey.component_coverage, count=300, fall=0.5),
    "poisson": partial(survey.component_coverage, family="poisson"),
}

EXPERIMENTS = {  # the function, its methods and its replicates
    "designs": (designs, ["crossfit", "gpboost", "holdout", "glm"], 5),
    "sizes": (sizes, ["crossfit", "gpboost", "holdout", "glm"], 3),
    "coefficients": (coefficients, ["crossfit", "glm"], 200),
    "scales": (scales, ["crossfit", "holdout"], 100),
    "real": (real, ["crossfit", "holdout"], 3),
    "areas": (partial(replicated, AREAS), [], 30),
    "tests": (partial(replicated, TESTS), [], 400),
    "weights": (partial(replicated, WEIGHTS), [], 20),
    "hard": (partial(replicated, HARD), [], 20),
    "precise": (partial(replicated, PRECISE), [], 20),
    "components": (partial(replicated, COMPONENTS), [], 60),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment", choices=EXPERIMENTS)
    parser.add_argument("--methods", nargs="+", choices=["crossfit", "holdout", "glm", "gpboost", "bam"])
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--sizes", nargs="+", type=int, default=[500, 1000, 3000, 6000, 20_000])
    parser.add_argument("--gpboost-up-to", type=int, default=3000, help="the largest N at which to wait for GPBoost")
    arguments = parser.parse_args()
    experiment, methods, replicates = EXPERIMENTS[arguments.experiment]
    seeds = range(arguments.first_seed, arguments.first_seed + (arguments.replicates or replicates))
    experiment(available(arguments.methods or methods), seeds, arguments)


if __name__ == "__main__":
    main()
