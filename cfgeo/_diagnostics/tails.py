"""The verdicts on single wild rows, and on the tails of all the residuals. Both name rows."""

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array, Ints
from cfgeo._diagnostics.out_of_fold import PredictedRows, predicted_rows
from cfgeo._diagnostics.verdicts import Verdict, judged
from cfgeo._fit.fitted import Fitted
from cfgeo.errors import joined, name_rows, option

_FALSE_ALARM = 0.001  # the chance that a sound model has an outlier among all its rows...
_WILD = 5.0  # ...which must also be this many SDs off, since the fitted SD is not exact either
_WILDEST = 5.9  # quantile residuals end at about 6
_SUSPECTS = 2000  # rows with the largest deviances, whose exact residuals are worth working out
_QUARTILE = special.ndtri(0.75)
_SWOLLEN = 0.7  # if the bulk of the residuals is narrower than this, a wild value has swollen the fitted SD

_TAIL_SHARES = np.array([0.005, 0.025, 0.1, 0.9, 0.975, 0.995])  # at which the QQ plot is read
_LEAST_IN_TAIL = 5  # rows beyond a quantile, for its standard error to mean anything
_BEND = 0.5  # SDs off the line: a 99 % interval then misses three times as often as it should
_CHANCE = 3.5  # standard errors, at each of six points


def outliers(fitted: Fitted, sample: Array) -> Verdict:
    """The largest quantile residual of any row. `sample` holds the residuals of rows drawn at random."""
    rows = predicted_rows(fitted)
    pred = rows.moments()[0]
    deviance = rows.weights * fitted.family.deviance(rows.y, pred)
    suspects = np.argsort(-deviance)[:_SUSPECTS]
    size = np.abs(_unbounded_residuals(predicted_rows(fitted, suspects)))
    bulk = np.median(np.abs(sample - np.median(sample))) / _QUARTILE
    if 0 < bulk < _SWOLLEN:
        size /= bulk / _SWOLLEN
    limit = float(np.clip(-special.ndtri(_FALSE_ALARM / (2 * len(pred))), _WILD, _WILDEST))
    wild = suspects[np.argsort(-size, kind="stable")][: max(1, int((size > limit).sum()))]
    return judged(
        "outliers",
        size.max(),
        limit,
        f"The largest residual is {size.max():.1f} SDs; see {_name(fitted, wild)}.",
        "Check those values for a slip or a missing-value code: one wild value widens every interval and bends the map "
        "around it. If they are right, the model lacks whatever makes them so, and says little about them.",
    )


def tails(fitted: Fitted, positions: Ints, residuals: Array) -> Verdict:
    """How far the QQ plot of the quantile `residuals`, which belong to those `positions`, leaves its line."""
    shares = _TAIL_SHARES[np.minimum(_TAIL_SHARES, 1 - _TAIL_SHARES) * len(residuals) >= _LEAST_IN_TAIL]
    if not len(shares):
        return Verdict("tails", "skipped", "There are too few rows to tell.")
    normal = special.ndtri(shares)
    found = np.quantile(residuals, shares)
    error = np.sqrt(shares * (1 - shares) / len(residuals) * 2 * np.pi) * np.exp(normal**2 / 2)
    limits = np.maximum(_BEND, _CHANCE * error)
    worst = np.argmax(np.abs(found - normal) / limits)
    farthest = positions[np.argsort(-np.sign(normal[worst]) * residuals, kind="stable")[:_LEAST_IN_TAIL]]
    others = [option("family", name) for name in fitted.family.if_overdispersed]
    return judged(
        "tails",
        abs(found[worst] - normal[worst]),
        limits[worst],
        f"The {100 * shares[worst]:g} % quantile of the residuals is {found[worst]:.2f}, where {normal[worst]:.2f} is "
        f"expected. The farthest on that side are {_name(fitted, farthest)}.",
        "The intervals for a new observation are off, most of all at high levels. Look at the QQ plot and at those "
        "rows, and try " + joined(" or ", [*others, "a transformed response", "a covariate that explains them"]) + ".",
    )


def _unbounded_residuals(rows: PredictedRows) -> Array:
    """Quantile residuals; those of a normal response are exact however far out."""
    if not rows.fit.estimate.family.is_linear:
        return rows.quantile_residuals(0)
    return (rows.y - rows.link) / np.sqrt(rows.sd**2 + rows.fit.observations.variance(rows.link, rows.weights))


def _name(fitted: Fitted, positions: Ints) -> str:
    return name_rows(fitted.data.index[fitted.used], positions)
