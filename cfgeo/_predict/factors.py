"""Rows whose mean is to be drawn jointly. A hurdle's mean is a product of two factors; any other has one."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from cfgeo._core import engine
from cfgeo._core.arrays import Array, Bools
from cfgeo._core.moments import bounded_sd
from cfgeo._core.predict import predict
from cfgeo._core.sites import distinct_sites
from cfgeo._core.types import Inputs, take_rows
from cfgeo._fit.digest import no_table
from cfgeo._fit.fitted import Fitted
from cfgeo._formula.notices import Notices
from cfgeo._predict.predictor import Predictor, Unseen

_TINY = 1e-300  # keeps 0 / 0 at 0
_COLUMNS = ("pred", "pred_sd", "link", "link_sd", "field_sd")

_Offsets = Callable[[Fitted, Array | None], Array | None]


@dataclass(frozen=True)
class Factor:
    """An ordinary model at some rows."""

    fitted: Fitted
    xy: Array
    design: Array
    offset: Array | None
    inputs: Inputs  # of the penalised terms
    columns: dict[str, Array]  # those of `_COLUMNS`

    def take(self, rows: Bools) -> Self:
        if rows.all():
            return self
        offset = None if self.offset is None else self.offset[rows]
        inputs, columns = (take_rows(arrays, np.flatnonzero(rows)) for arrays in (self.inputs, self.columns))
        return replace(self, xy=self.xy[rows], design=self.design[rows], offset=offset, inputs=inputs, columns=columns)

    def errors(self, seed: int, batches: int) -> Generator[Array, None, None]:
        """Batches of joint draws of the error of its linear predictor."""
        fitted = self.fitted
        if fitted.digest is not None:
            raise no_table()
        if fitted.zones is not None:
            yield from fitted.zones.errors(fitted.fit, (self.xy, self.design, self.inputs), seed, batches)
            return
        yield from engine.link_draws(
            fitted.fit, fitted.problem, self.xy, self.design, inputs=self.inputs, seed=seed, batches=batches
        )

    def mean(self, errors: Array, rows: slice) -> Array:
        """The means of some rows, given their errors."""
        link = self.columns["link"][rows, None] + errors * self._damping[rows, None]
        return self.fitted.fit.mean_link.inverse(link)

    @cached_property
    def _damping(self) -> Array:
        sd = self.columns["link_sd"]
        return bounded_sd(self.fitted.family.link, sd) / np.maximum(sd, _TINY)


@dataclass(frozen=True)
class Product:
    """The factors of a model's mean, at the same rows."""

    factors: list[Factor]

    @classmethod
    def of(
        cls, fitted: Fitted, xy: Array, table: pd.DataFrame, unseen: Unseen, offsets: _Offsets | None = None
    ) -> Self:
        """`offsets` gives a factor another offset in place of the table's."""
        notices = Notices()
        factors = []
        for part in fitted.factors:
            predictor = replace(Predictor.of(part), notices=notices)
            table = predictor.typed(table)
            design, offset = predictor.inputs(table, unseen)
            offset = offset if offsets is None else offsets(part, offset)
            inputs = predictor.term_inputs(table)
            factors.append(Factor(part, xy, design, offset, inputs, _columns(part, xy, design, offset, inputs)))
        return cls(factors)

    @property
    def pred(self) -> Array:
        return np.prod([factor.columns["pred"] for factor in self.factors], axis=0)

    @property
    def field_sd(self) -> Array:
        """That of the first factor, which saw every fitted row."""
        return self.factors[0].columns["field_sd"]

    @property
    def offset(self) -> Array | None:
        """That of the last factor, which is the one that an exposure scales."""
        return self.factors[-1].offset

    @property
    def unexposed(self) -> Bools:
        """The rows whose mean is certainly 0."""
        offsets = [factor.offset for factor in self.factors if factor.offset is not None]
        return np.any([np.zeros(len(self.field_sd), bool), *(offset == -np.inf for offset in offsets)], axis=0)

    def take(self, rows: Bools) -> Self:
        return replace(self, factors=[factor.take(rows) for factor in self.factors])

    def errors(self, seed: int, batches: int) -> Generator[tuple[Array, ...], None, None]:
        """Batches of each factor's errors, independent of the other's."""
        with ExitStack() as stack:
            sources = [factor.errors(seed * len(self.factors) + k, batches) for k, factor in enumerate(self.factors)]
            yield from zip(*(stack.enter_context(closing(source)) for source in sources), strict=True)

    def mean(self, errors: list[Array], rows: slice = slice(None)) -> Array:
        """The means of some rows, given each factor's errors there."""
        first, *others = (factor.mean(error, rows) for factor, error in zip(self.factors, errors, strict=True))
        for other in others:
            first *= other
        return first


def _columns(fitted: Fitted, xy: Array, design: Array, offset: Array | None, inputs: Inputs) -> dict[str, Array]:
    """Predicted along a curve through the sites, which is twice as fast: neighbours find their knots in the cache."""
    order = distinct_sites(np.nan_to_num(xy)).order if len(xy) else np.arange(0)
    along = (None if values is None else values.take(order, axis=0) for values in (design, offset))
    columns = predict(fitted.fit, xy.take(order, axis=0), *along, inputs=take_rows(inputs, order), columns=_COLUMNS)
    for values in columns.values():
        values[order] = values.copy()
    return columns
