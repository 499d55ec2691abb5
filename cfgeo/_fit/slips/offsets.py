"""An offset that is not on the link's scale: an exposure without its log, or a log under the identity link."""

import numpy as np
import pandas as pd
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.families.base import are_whole
from cfgeo._core.types import Problem
from cfgeo._fit.slips.evidence import sample, words
from cfgeo._formula import Formula
from cfgeo._formula.evaluate import evaluate
from cfgeo._formula.syntax import Call, Expression
from cfgeo.errors import option, warn

_LOGS = ("log", "log1p", "log2", "log10")
_LINKS = (*_LOGS, "logit", "qlogis")
_LARGEST_LOG = 35.0  # the log of 1.6e15; the Earth has fewer square metres
_DECISIVE = 15.0  # a difference of scaled deviances that chance gives about once in 10,000 times
_EXPOSURE_WORDS = (
    "pop population residents persons people households births expected exposure effort area km ha hectares "
    "length duration time minutes hours days nights years hooks traps trials"
)
_EXPOSURES = frozenset(_EXPOSURE_WORDS.split())


def warn_of_slips(parsed: Formula, table: pd.DataFrame, problem: Problem) -> None:
    """Warn of offsets that do not suit the link. `table` holds the rows of `problem`."""
    if not parsed.offsets:
        return
    if problem.family.is_linear:
        _warn_if_counts(parsed, problem.y)
        return
    rows = sample(len(table))
    for offset in parsed.offsets:
        if _is_in_another_base(offset):
            warn(f"{offset.text} is not a natural logarithm, so the mean is not in proportion to it. Use log().")
        elif not offset.calls(*_LINKS):
            values = evaluate(offset, table.iloc[rows])
            if _is_unlogged(offset, values, problem.take(rows)):
                inner = offset.text.partition("(")[2]
                warn(
                    f"{offset.text} runs from {values.min():.4g} to {values.max():.4g} and looks like an exposure "
                    f"that was not logged. An offset is added on the link scale: write offset(log({inner})."
                )


def _warn_if_counts(parsed: Formula, y: Array) -> None:
    logged = [offset for offset in parsed.offsets if _is_logged(offset)]
    if not logged or _is_logged(parsed.response) or y.min() < 0:
        return
    if are_whole(y):
        cure = "For counts, use " + option("family", "poisson")
    elif y.min() == 0:
        cure = "For amounts, use " + option("family", "tweedie")
    else:
        return  # it may be a log under another name
    warn(
        f"The gaussian family adds {logged[0].text} to {parsed.response.text} itself, not to its log, so it is no "
        "exposure and rates can be negative. " + cure + "."
    )


def _is_logged(expression: Expression) -> bool:
    """By its functions, or by a name such as `log_pop` or `lnE`."""
    named = (word.startswith(("log", "ln")) for name in expression.variables for word in words(name))
    return expression.calls(*_LINKS) or any(named)


def _is_in_another_base(offset: Expression) -> bool:
    return isinstance(offset.node, Call) and getattr(offset.node.arguments[0], "function", "") in ("log2", "log10")


def _is_unlogged(offset: Expression, values: Array, problem: Problem) -> bool:
    if values.max() > _LARGEST_LOG:
        return True
    if values.min() < 0 or values.max() == 0 or _is_logged(offset):
        return False
    exposed = np.flatnonzero(values > 0)
    values = values[exposed]
    problem = problem.take(exposed)
    if problem.y.min() < 0 or not problem.y.any():
        return False
    others = problem.offset - values
    as_given = _rate_model(problem, problem.offset)
    powers = [_rate_model(problem, others + power * np.log(values)) for power in (0, 1, 2)]
    logged = powers[1]
    gain = as_given[0] - logged[0]
    decisive = _DECISIVE * min(as_given[1], logged[1])
    if any(word in _EXPOSURES for name in offset.variables for word in words(name)[:1] + words(name)[-1:]):
        return gain >= -decisive
    return gain > decisive and min(powers) == logged  # the response grows in proportion to the values themselves


def _rate_model(problem: Problem, offset: Array) -> tuple[float, float]:
    """The Poisson deviance, less a constant, and the dispersion of one common rate under this offset."""
    counts = problem.weights * problem.y
    log_share = offset - special.logsumexp(offset, b=problem.weights)
    expected = np.maximum(counts.sum() * problem.weights * np.exp(log_share), np.finfo(float).tiny)
    dispersion = ((counts - expected) ** 2).sum() / expected.sum()
    return float(-2 * counts @ log_share), float(dispersion)
