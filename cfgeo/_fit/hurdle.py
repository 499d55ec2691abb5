"""A hurdle's fitted state: two ordinary ones, side by side over the same input rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NoReturn, Self, cast

import numpy as np
from geopandas import GeoDataFrame

from cfgeo._core.arrays import Array, Bools
from cfgeo._core.degenerate import MIN_ROWS
from cfgeo._core.engine import Fit
from cfgeo._core.families import Family
from cfgeo._core.types import TIME, Options
from cfgeo._fit.fitted import Fitted, of_each_part
from cfgeo._fit.timing import for_formula
from cfgeo._fit.training import Training
from cfgeo._formula import Formula
from cfgeo._formula.columns import key
from cfgeo._formula.hurdle import HurdleFormula
from cfgeo.errors import InputError, message_of, option, some, warn

PRESENCE = "presence"
AMOUNT = "amount"

FitPart = Callable[[GeoDataFrame, Formula, Family, Array | None], Fitted]

_ZERO = "a response of 0"  # why the amount leaves a row out


@dataclass(frozen=True)
class JoinedFit:
    """What a hurdle has in place of a `Fit`. Code that asks it for the estimates sends the user to the parts."""

    options: Options
    support: str
    converged: bool
    has_site_effects: bool
    default_break: float
    elasticities: tuple[float, float]  # of the overall mean to each part's linear predictor, at the average row
    is_smooth: bool = False

    def smooth(self) -> Self:
        return replace(self, is_smooth=True)

    @property
    def estimate(self) -> NoReturn:
        raise of_each_part("That")


def fit_parts(table: GeoDataFrame, training: Training, weights: Array | None, fit_part: FitPart, quiet: bool) -> Fitted:
    """Fit the presence to the rows of `training`, and the amount to the positive ones."""
    family = training.problem.family
    parsed = cast(HurdleFormula, training.formula.parsed)
    assert family.parts is not None
    _check_response(training.problem.y, parsed.response.text, family)
    positive = training.used.copy()
    positive[positive] = training.problem.y > 0

    def fitted(name: str, rows: Bools, formula: Formula, own: Family, left_out: dict[str, int]) -> Fitted:
        try:
            part = fit_part(table[rows], formula, own, None if weights is None else weights[rows])
        except InputError as error:
            which = f"its {rows.sum():,} {'positive ' * (name == AMOUNT)}rows"
            raise InputError(f"The hurdle's {name} cannot be fitted to {which}. " + message_of(error)) from None
        used = rows.copy()
        used[rows] = part.used
        return replace(part, data=table, used=used, left_out=left_out | part.left_out, weights=weights)

    presence = fitted(PRESENCE, training.used, parsed.presence, family.parts[0], training.left_out)
    if (lost := (training.used & ~presence.used).sum()) and not quiet:
        warn(f"{lost:,} rows were left out of the fit: the offset of the presence gives them zero exposure.")
    left_out = presence.left_out | {_ZERO: int((presence.used & ~positive).sum())}
    amount = fitted(AMOUNT, positive, parsed.amount, family.parts[1], left_out)
    if not quiet:  # a fold of a cross-validation may lack a category
        _check_categories(training, amount)
    return join(family, presence, amount)


def join(family: Family, presence: Fitted, amount: Fitted) -> Fitted:
    """The hurdle of these parts. Its `problem` has the whole response, and the design of neither part."""
    rows = presence.data.loc[presence.used, amount.formula.variables]
    rows = for_formula(presence.time, amount.formula.parsed, rows)
    amount = replace(amount, formula=amount.formula.with_ranges(rows))  # it predicts the zeros' rows too
    y = np.zeros(len(rows))
    y[amount.used[presence.used]] = amount.problem.y
    offset = amount.formula.offset(rows)
    problem = replace(
        presence.problem,
        design=np.empty((len(y), 0)),
        y=y,
        offset=np.zeros(len(y)) if offset is None else offset,
        family=family,
        terms=(),
        inputs={name: values for name, values in presence.problem.inputs.items() if name == TIME},
    )
    formula = replace(
        amount.formula,
        parsed=HurdleFormula.of(amount.formula.parsed, presence.formula.parsed),
        categorical=amount.formula.categorical | presence.formula.categorical,
        groups=amount.formula.groups + presence.formula.groups,
    )
    fit = cast(Fit, _joined_fit(presence, amount))
    return replace(presence, fit=fit, formula=formula, problem=problem, parts={PRESENCE: presence, AMOUNT: amount})


def _joined_fit(presence: Fitted, amount: Fitted) -> JoinedFit:
    fits = (presence.fit, amount.fit)
    elasticities = (_elasticity(presence), _elasticity(amount))
    strengths = [share * np.linalg.norm(fit.estimate.scales.sd) for share, fit in zip(elasticities, fits, strict=True)]
    return JoinedFit(
        options=amount.fit.options,
        support=amount.fit.support,
        converged=all(fit.converged for fit in fits),
        has_site_effects=any(fit.has_site_effects for fit in fits),
        default_break=fits[int(np.argmax(strengths))].default_break,
        elasticities=elasticities,
    )


def _elasticity(part: Fitted) -> float:
    """The slope of the log of the part's mean against its linear predictor, over the rows."""
    link = part.family.link
    eta = part.fit.estimate.oof_link
    return float(np.mean(link.slope(eta) / link.inverse(eta)))


def _check_response(y: Array, name: str, family: Family) -> None:
    assert family.parts is not None
    presence, amount = family.parts
    positives = y[y > 0]
    just_presence = f"Fit I({name} > 0) with " + option("family", presence.name) + "."
    if len(positives) == len(y):
        raise InputError(
            f"{name} has no zeros, so a hurdle has no presence to fit. Use " + option("family", amount.name) + "."
        )
    if len(positives) < MIN_ROWS:
        raise InputError(
            f"{name} is positive in only {len(positives)} rows, and a hurdle's amount needs at least {MIN_ROWS}. "
            + just_presence
        )
    if np.ptp(positives) == 0:
        raise InputError(
            f"{name} is {positives[0]:g} wherever it is positive, so a hurdle has no amount to fit. " + just_presence
        )


def _check_categories(training: Training, amount: Fitted) -> None:
    """Refuse a category of the amount's formula that has no positive row, and so no coefficient."""
    for whole, own in zip(training.formula.encodings, amount.formula.encodings, strict=True):
        seen = {key(level) for level in own.levels or ()}
        if lacking := [level for level in whole.levels or () if key(level) not in seen]:
            term = whole.expression.text
            raise InputError(
                f"The response is 0 wherever {term} is {some(lacking)}, so the hurdle's amount is unknown there. "
                f"Merge such categories with others, or take {term} out of the formula and keep it in "
                + option("presence")
                + "."
            )
