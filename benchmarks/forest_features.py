"""What `ScaleFeatures` adds to a random forest, on the Lucas County house sales.

    python benchmarks/forest_features.py [--rows 25357] [--trees 100] [--folds 5]

Prints the out-of-fold error of the log price over shuffled folds. The features are refitted inside every fold.
"""

import argparse

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline

import cfgeo
from cfgeo.sklearn import ScaleFeatures, SpatialRegressor

COVARIATES = ["age", "age_squared", "log_floor_area", "log_lot_size"]
SITE = ["x", "y"]


def houses(rows: int | None) -> tuple[pd.DataFrame, pd.Series]:
    data = cfgeo.datasets.load("lucas_houses")
    data = data if rows is None else data.sample(rows, random_state=0)
    sites = data.geometry.to_crs(data.estimate_utm_crs())
    values = [sites.x, sites.y, data["age"], data["age"] ** 2, np.log(data["TLA"]), np.log(data["lotsize"])]
    return pd.DataFrame(dict(zip(SITE + COVARIATES, values, strict=True))), np.log(data["price"])


def learners(trees: int) -> dict[str, object]:
    def forest(kept: list[str], *steps: tuple[object, list[str]]) -> object:
        learner = RandomForestRegressor(trees, min_samples_leaf=5, max_features=0.5, random_state=0)
        return make_pipeline(make_column_transformer(("passthrough", kept), *steps), learner)

    return {
        "Forest on the covariates": forest(COVARIATES),
        "Forest on the covariates and x, y": forest(SITE + COVARIATES),
        "Forest on the covariates, x, y and ScaleFeatures": forest(
            SITE + COVARIATES, (ScaleFeatures(), SITE + COVARIATES)
        ),
        "SpatialRegressor": SpatialRegressor(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int)
    parser.add_argument("--trees", type=int, default=100)
    parser.add_argument("--folds", type=int, default=5)
    options = parser.parse_args()
    X, y = houses(options.rows)
    folds = KFold(options.folds, shuffle=True, random_state=0)
    print("| Learner | RMSE | RMSE by fold | R2 |\n|---|---|---|---|")
    for name, learner in learners(options.trees).items():
        scores = cross_validate(learner, X, y, cv=folds, scoring=["neg_root_mean_squared_error", "r2"])
        errors = -scores["test_neg_root_mean_squared_error"]
        by_fold = " ".join(f"{error:.3f}" for error in errors)
        print(f"| {name} | {errors.mean():.4f} | {by_fold} | {scores['test_r2'].mean():.3f} |", flush=True)


if __name__ == "__main__":
    main()
