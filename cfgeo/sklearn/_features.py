"""The scale components of the spatial field, as features for other learners."""

from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import TransformerMixin
from sklearn.model_selection import KFold, check_cv
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from cfgeo._core.arrays import Array
from cfgeo._core.engine import Fit
from cfgeo._core.families import get_family
from cfgeo._core.threads import Pool
from cfgeo._core.types import Problem
from cfgeo.errors import InputError
from cfgeo.sklearn._base import SpatialEstimator, two_classes

MAX_SCALES = 32  # more bands than a fit has scales would only add columns of zeros


class ScaleFeatures(TransformerMixin, SpatialEstimator):
    """Turn locations into the components of the fitted spatial field, for forests and boosting.

    The features are `scale_1` (the coarsest) to `scale_<n_scales>`, and their sum `field`, on the link scale. Other
    columns of `X` act as covariates, so that the field holds only what they leave unexplained; they are not passed on.

    `fit_transform(X, y)` differs from `fit(X, y).transform(X)`: each row's features come from a model that was
    fitted without that row, as in `sklearn.preprocessing.TargetEncoder`, so they do not leak its response.

    The arguments that are not listed here are those of `SpatialRegressor`.

    Args:
        family: As in `cfgeo.fit`. With `"binomial"`, `y` may hold any two labels.
        n_scales: The number of bands of bandwidth. A band in which no scale was accepted is 0.
        cv: The number of shuffled folds in `fit_transform`, or a splitter that holds each row out once.

    Attributes:
        breaks_ (ndarray): The `n_scales - 1` bandwidths between the bands, descending and evenly spaced in their logs.

    Examples:
        >>> import cfgeo
        >>> data = cfgeo.simulate("multiscale", 500, family="gaussian")
        >>> ScaleFeatures(n_scales=3).fit_transform(data[["x1", "geometry"]], data["y"]).shape
        (500, 4)
    """

    breaks_: Array

    def __init__(
        self,
        family: str = "gaussian",
        *,
        n_scales: int = 4,
        cv: Any = 5,
        link: str | None = None,
        power: float | None = None,
        coordinates: tuple[int, int] | tuple[str, str] | None = None,
        crs: Any = None,
        method: str = "crossfit",
        kernel: str | None = None,
        decay: float | None = None,
        anisotropy: bool = True,
        regional: bool = True,
        threads: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.family = family
        self.link = link
        self.power = power
        self.n_scales = n_scales
        self.cv = cv
        self.coordinates = coordinates
        self.crs = crs
        self.method = method
        self.kernel = kernel
        self.decay = decay
        self.anisotropy = anisotropy
        self.regional = regional
        self.threads = threads
        self.random_state = random_state

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model that `transform` uses. To get features for these same rows, use `fit_transform`.

        Returns:
            The transformer itself.

        Raises:
            ValueError: If a parameter, `X`, `y` or the weights cannot be used. cfgeo's own checks raise `InputError`,
                which is one.
        """
        self._learn(X, y, sample_weight)
        return self

    def fit_transform(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Array:
        """Fit, and give each row the features of a model that was fitted to the other folds.

        Returns:
            An array of shape `(rows, n_scales + 1)`.

        Raises:
            ValueError: As `fit` does, or if `cv` does not hold each row out exactly once.
        """
        problem = self._learn(X, y, sample_weight)
        if isinstance(self.cv, Integral):
            splitter = KFold(self.cv, shuffle=True, random_state=self._seed)
        else:
            splitter = check_cv(self.cv)
        folds = list(splitter.split(problem.xy, problem.y))
        if not np.array_equal(np.sort(np.concatenate([held for _, held in folds])), np.arange(len(problem.y))):
            raise InputError("cv must hold every row out exactly once, as KFold does.")
        features = np.empty((len(problem.y), self.n_scales + 1))
        for kept, held in folds:
            features[held] = self._features(self._fit_rows(problem, np.asarray(kept))[0], problem.xy[held])
        return features

    def transform(self, X: Any) -> Array:
        """The features of new rows, from the model that was fitted to all rows.

        Returns:
            An array of shape `(rows, n_scales + 1)`.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If `X` does not have the columns that were fitted, or holds a missing value.
        """
        xy = self._new_inputs(X)[0]
        return self._features(self._fit, xy)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """`scale_1`, `scale_2`, ... and `field`.

        Returns:
            An array of `n_scales + 1` names.

        Raises:
            NotFittedError: Before `fit`.
            InputError: If `input_features` are not the columns that were fitted.
        """
        check_is_fitted(self, "breaks_")
        if input_features is not None:
            if len(input_features) != self.n_features_in_:
                raise InputError(f"input_features should have length equal to {self.n_features_in_}.")
            if list(input_features) != list(getattr(self, "feature_names_in_", input_features)):
                raise InputError("input_features is not equal to feature_names_in_.")
        return np.array([*(f"scale_{i + 1}" for i in range(len(self.breaks_) + 1)), "field"], dtype=np.object_)

    def _learn(self, X: Any, y: Any, sample_weight: Any) -> Problem:
        if not isinstance(self.n_scales, Integral) or not 1 <= self.n_scales <= MAX_SCALES:
            raise InputError(f"n_scales must be a whole number from 1 to {MAX_SCALES}, not {self.n_scales!r}.")
        family = get_family(self.family, self.link, self.power)
        y = self._target(y)
        if family.is_proportion and y.dtype.kind != "f":
            y = two_classes(y)[1]
        problem = self._problem(X, y, sample_weight, family)
        self._fit_all(problem)
        table = self._fit.estimate.scales
        bandwidths = table.bandwidth[table.accepted] if table.accepted.sum() > 1 else table.bandwidth
        ends = (bandwidths.max(), bandwidths.min()) if len(bandwidths) else (1.0, 1.0)
        self.breaks_ = np.geomspace(*ends, self.n_scales + 1)[1:-1]
        return problem

    def _features(self, fit: Fit, xy: Array) -> Array:
        field = fit.estimate.field
        breaks = self.breaks_.tolist()
        with Pool(self.threads) as pool:
            scales = np.hstack(pool.blocks(lambda rows: field.evaluate(np.array(xy[rows]), breaks)[0], len(xy)))
        return np.column_stack([*scales, scales.sum(axis=0)])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags
