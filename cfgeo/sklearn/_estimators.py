"""The regressor and the classifier."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags

from cfgeo._core.arrays import Array
from cfgeo._core.families import get_family
from cfgeo._core.predict import predict
from cfgeo.sklearn._base import SpatialEstimator, two_classes


class SpatialRegressor(RegressorMixin, SpatialEstimator):
    """A GLM in the columns of `X`, plus a coarse-to-fine spatial field.

    Args:
        family: As in `cfgeo.fit`.
        link: As in `cfgeo.fit`.
        power: As in `cfgeo.fit`.
        coordinates: The names or positions of the x and y columns. By default, the geometry of a GeoDataFrame, or
            else the first two columns. Every other column is a linear covariate.
        crs: The CRS of the coordinate columns, such as 4326. By default they are taken as planar, in one unit.
        time: The name or position of a column of times, for a model in time as in `cfgeo.fit`. It is no covariate.
        method: As in `cfgeo.fit`.
        kernel: As in `cfgeo.fit`.
        decay: As in `cfgeo.fit`.
        anisotropy: As in `cfgeo.fit`.
        regional: As in `cfgeo.fit`.
        threads: As in `cfgeo.fit`.
        random_state: The `seed` of `cfgeo.fit`.

    Attributes:
        intercept_ (float): On the link scale.
        coef_ (ndarray): One coefficient per covariate, in the order of `X`.

    Examples:
        >>> import cfgeo
        >>> data = cfgeo.simulate("coarse", 500)
        >>> X = data[["x1", "x2", "geometry"]]
        >>> SpatialRegressor("poisson").fit(X, data["y"]).predict(X).shape
        (500,)
    """

    def __init__(
        self,
        family: str = "gaussian",
        *,
        link: str | None = None,
        power: float | None = None,
        coordinates: tuple[int, int] | tuple[str, str] | None = None,
        crs: Any = None,
        time: str | int | None = None,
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
        self.coordinates = coordinates
        self.crs = crs
        self.time = time
        self.method = method
        self.kernel = kernel
        self.decay = decay
        self.anisotropy = anisotropy
        self.regional = regional
        self.threads = threads
        self.random_state = random_state

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. `sample_weight` holds prior weights.

        Returns:
            The estimator itself.

        Raises:
            ValueError: If a parameter, `X`, `y` or the weights cannot be used. cfgeo's own checks raise `InputError`,
                which is one.
        """
        family = get_family(self.family, self.link, self.power)
        self._fit_all(self._problem(X, self._target(y), sample_weight, family))
        return self

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The expected response and, with `return_std`, the SD of that mean.

        Returns:
            An array with a value per row; with `return_std`, a pair of them.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If `X` does not have the columns that were fitted, or holds a missing value.
        """
        xy, design, inputs = self._new_inputs(X)
        values = predict(self._fit, xy, design, None, inputs=inputs, columns=("pred", "pred_sd"), threads=self.threads)
        return (values["pred"], values["pred_sd"]) if return_std else values["pred"]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        tags.regressor_tags.poor_score = True  # on data whose first two columns are not coordinates
        return tags


class SpatialClassifier(ClassifierMixin, SpatialEstimator):
    """A binomial GLM for two classes in the columns of `X`, plus a coarse-to-fine spatial field.

    It takes the arguments of `SpatialRegressor` other than `family` and `power`, and has `classes_` beside its
    attributes. `link` is `"logit"`, `"probit"` or `"cloglog"`.

    Examples:
        >>> import cfgeo
        >>> data = cfgeo.simulate("coarse", 500, family="binomial")
        >>> X = data[["x1", "x2", "geometry"]]
        >>> SpatialClassifier().fit(X, data["y"]).predict_proba(X).shape
        (500, 2)
    """

    def __init__(
        self,
        link: str = "logit",
        *,
        coordinates: tuple[int, int] | tuple[str, str] | None = None,
        crs: Any = None,
        time: str | int | None = None,
        method: str = "crossfit",
        kernel: str | None = None,
        decay: float | None = None,
        anisotropy: bool = True,
        regional: bool = True,
        threads: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.link = link
        self.coordinates = coordinates
        self.crs = crs
        self.time = time
        self.method = method
        self.kernel = kernel
        self.decay = decay
        self.anisotropy = anisotropy
        self.regional = regional
        self.threads = threads
        self.random_state = random_state

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. `sample_weight` holds prior weights.

        Returns:
            The estimator itself.

        Raises:
            ValueError: If a parameter, `X`, `y` or the weights cannot be used, or `y` does not hold exactly two
                classes. cfgeo's own checks raise `InputError`, which is one.
        """
        self.classes_, codes = two_classes(self._target(y))
        problem = self._problem(X, codes, sample_weight, get_family("binomial", self.link))
        two_classes(codes[problem.weights > 0])
        self._fit_all(problem)
        return self

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class, in the order of `classes_`.

        Returns:
            An array of shape `(rows, 2)`.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If `X` does not have the columns that were fitted, or holds a missing value.
        """
        xy, design, inputs = self._new_inputs(X)
        second = predict(self._fit, xy, design, None, inputs=inputs, columns=("pred",), threads=self.threads)["pred"]
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> NDArray[Any]:
        """The more probable class.

        Returns:
            An array with one of `classes_` per row.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If `X` does not have the columns that were fitted, or holds a missing value.
        """
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
