"""A model beside the plain GLM, as text and as HTML."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

if TYPE_CHECKING:
    from cfgeo._core.families import Array
    from cfgeo._model import Model

Row = tuple[str, ...]

_TITLE = "Coarse-to-fine spatial GLMM"
_MODELS = ("GLM", "CF-GLMM")
_COLUMNS = ("Estimate", "SE", "")
_LEGEND = "*** p < 0.01, ** p < 0.05, * p < 0.1 (z-tests). Validated loss: mean deviance of held-out rows."
_MEASURES = {
    "deviance": "Deviance",
    "mcfadden_r2": "Pseudo-R2 (McFadden)",
    "pseudo_r2": "Pseudo-R2 (deviance)",
    "validated_loss": "Validated loss",
}
_SCALE_HEADER = ("Bandwidth (m)", "Knots", "SD", "Validated loss")


def coefficient_table(names: Sequence[str], beta: Array, cov: Array) -> pd.DataFrame:
    """Estimates with z-tests and 95 % intervals."""
    se = np.sqrt(np.diag(cov))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = beta / se
    margin = special.ndtri(0.975) * se
    values = {"estimate": beta, "se": se, "z": z, "p": 2 * special.ndtr(-np.abs(z))}
    return pd.DataFrame(values | {"lower": beta - margin, "upper": beta + margin}, index=pd.Index(names, name="term"))


@dataclass(frozen=True, repr=False)
class Summary:
    """What `Model.summary` returns. Print it, or let a notebook show it."""

    _facts: list[tuple[str, str]]
    _terms: list[Row]
    _measures: list[Row]
    _legend: str
    _scales: list[Row]
    _scale_note: str

    def __repr__(self) -> str:
        groups = ("", *(cell for name in _MODELS for cell in (name, "", "")))
        comparison = _aligned([groups, ("", *_COLUMNS * 2), *self._terms, *self._measures], "<>><>><")
        rule = "-" * max(map(_width, comparison))
        split = 2 + len(self._terms)
        lines = [_TITLE, *_aligned(self._facts, "<<"), ""]
        lines += [*comparison[:2], rule, *comparison[2:split], rule, *comparison[split:]]
        lines += [self._legend, "", self._scale_note]
        return "\n".join(lines + (_aligned([_SCALE_HEADER, *self._scales], ">>>>") if self._scales else []))

    def _repr_html_(self) -> str:
        groups = "".join(f'<th colspan="3" style="text-align:center">{name}</th>' for name in _MODELS)
        head = f"<tr><th></th>{groups}</tr>{_html_rows([('', *_COLUMNS * 2)], '<>><>><', 'th')}"
        parts = [
            f"<p><strong>{_TITLE}</strong></p><table>{_html_rows(self._facts, '<<')}</table>",
            f"<table><thead>{head}</thead><tbody>{_html_rows(self._terms + self._measures, '<>><>><')}</tbody></table>",
            f"<p><small>{escape(self._legend)}</small></p><p>{escape(self._scale_note)}</p>",
        ]
        if self._scales:
            head = _html_rows([_SCALE_HEADER], ">>>>", "th")
            parts.append(f"<table><thead>{head}</thead><tbody>{_html_rows(self._scales, '>>>>')}</tbody></table>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def summarise(model: Model) -> Summary:
    fit = model._fit
    plain = coefficient_table(model._formula.term_names, fit.glm.beta, fit.glm.cov)
    terms: list[Row] = [
        (str(ours.Index), *_estimate(glm.estimate, glm.se, glm.p), *_estimate(ours.estimate, ours.se, ours.p))
        for glm, ours in zip(plain.itertuples(), model.coefficients.itertuples(), strict=True)
    ]
    measures = [
        (_MEASURES[name], *(f"{value:.3f}" if name.endswith("r2") else _number(value) for value in pair))
        for name, pair in measures_of_fit(model).items()
    ]
    if model.family == "negbin":
        measures.append(("Alpha", _number(fit.glm.family.alpha), _number(fit.estimate.family.alpha)))
    elif fit.estimate.family.has_dispersion:
        measures.append(("Dispersion", _number(fit.glm.dispersion), _number(fit.estimate.noise.dispersion)))
    accepted = model.scales[fit.estimate.scales.accepted]
    scales: list[Row] = [
        (_number(row.bandwidth), f"{row.knots:,}", _number(row.sd, 3), _number(row.loss))
        for row in accepted.itertuples()
    ]
    note = f"Scales: {len(scales)} of {len(model.scales)} accepted"
    note += f"; the default break is {_number(model.default_break)} m." if scales else ", so the model is the GLM."
    legend = _LEGEND + (
        "\nTo be comparable, both deviances use the CF-GLMM's alpha." if model.family == "negbin" else ""
    )
    return Summary(
        _facts(model), terms, [(name, a, "", "", b, "", "") for name, a, b in measures], legend, scales, note
    )


def measures_of_fit(model: Model) -> dict[str, tuple[float, float]]:
    """The GLM's value and the model's, by name. McFadden's `1 - loglik / null loglik` is for discrete responses."""
    fit = model._fit
    measures = {"deviance": (fit.glm_deviance, fit.deviance)}
    if not fit.estimate.family.has_dispersion:
        floor = -2 * _saturated_loglik(model)
        glm, ours = (1 - (value + floor) / (fit.null_deviance + floor) for value in measures["deviance"])
        measures["mcfadden_r2"] = glm, ours
    measures["pseudo_r2"] = fit.glm_pseudo_r2, fit.pseudo_r2
    return measures | {"validated_loss": (fit.estimate.glm_loss, fit.loss)}


def _saturated_loglik(model: Model) -> float:
    """The log-likelihood of means that equal the responses; the deviance is measured from it."""
    family, y, weights = model._fit.estimate.family, model._problem.y, model._problem.weights
    if family.is_proportion:
        prior = np.ones(len(y))  # without cbind, the weights are the trials
        if model._formula.parsed.has_trials and model._weights is not None:
            prior = model._weights[model._used]
        trials = weights / prior
        return float(prior @ (_poisson_peak(y * trials) + _poisson_peak((1 - y) * trials) - _poisson_peak(trials)))
    if not family.alpha:
        return float(weights @ _poisson_peak(y))
    size = np.full(1, 1 / family.alpha)
    terms = _poisson_peak(y) + _poisson_peak(size) - _poisson_peak(y + size) - np.log1p(y / size)
    return float(weights @ terms)


def _poisson_peak(count: Array) -> Array:
    """The log-probability of a Poisson count at its own mean."""
    return special.xlogy(count, count) - count - special.gammaln(count + 1)


def _facts(model: Model) -> list[tuple[str, str]]:
    options, outcomes = model._fit.options, model._formula.outcomes
    family = f"{model.family}, {model.link} link"
    if model.family == "tweedie":
        family += f", power {model._problem.family.power:g}"
    if outcomes:
        family += f"; the probability of {outcomes[1]!r} against {outcomes[0]!r}"
    rows = f"{model._used.sum():,} used, {(~model._used).sum():,} dropped"
    if left_out := model._training.left_out:
        rows += f" ({', '.join(f'{count:,} with {reason}' for reason, count in left_out.items())})"
    authority = model.crs.to_authority(min_confidence=100)
    weights = [] if model._weights is None else [("Weights", model._weights_column or "given as an array")]
    return [
        ("Formula", " ".join(model.formula.split())),
        ("Family", family),
        *weights,
        ("Method", f"{options.method}, {options.kernel} kernel, decay {options.decay:g}, seed {options.seed}"),
        ("Rows", rows),
        ("CRS", model.crs.name + (f" ({':'.join(authority)})" if authority else "")),
    ]


def _estimate(estimate: float, se: float, p: float) -> Row:
    return _number(estimate), _number(se, 3), "*" * sum(p < level for level in (0.1, 0.05, 0.01))


def _number(value: float, digits: int = 4) -> str:
    """
    >>> _number(12345.6), _number(0.5), _number(-3.21e-7)
    ('12,346', '0.5000', '-3.210e-07')
    """
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:#.{digits}g}"


def _width(text: str) -> int:
    """Columns on a terminal, where East Asian letters take two."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _aligned(rows: Sequence[Row], sides: str) -> list[str]:
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(cell: str, width: int, side: str) -> str:
        padding = " " * (width - _width(cell))
        return cell + padding if side == "<" else padding + cell

    return ["  ".join(map(padded, row, widths, sides)).rstrip() for row in rows]


def _html_rows(rows: Sequence[Row], sides: str, tag: str = "td") -> str:
    def cell(text: str, side: str) -> str:
        return f'<{tag} style="text-align:{"left" if side == "<" else "right"}">{escape(text)}</{tag}>'

    return "".join(f"<tr>{''.join(map(cell, row, sides))}</tr>" for row in rows)
