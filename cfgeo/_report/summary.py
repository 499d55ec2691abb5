"""A model beside the plain GLM, as text and as HTML."""

from dataclasses import dataclass
from html import escape

import numpy as np

from cfgeo._core.weights import MEANINGS
from cfgeo._fit.fitted import Fitted
from cfgeo._report.changes import time_facts
from cfgeo._report.measures import measures_of_fit
from cfgeo._report.shape import shape_facts
from cfgeo._report.tables import coefficient_table, glm_coefficient_table, scale_table
from cfgeo._report.typeset import Row, aligned, html_rows, text_width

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
_SIZE_HEADER = ("Term", "Groups", "SD", "EDF")
_SIZE_NOTE = "EDF: effective degrees of freedom; for a curve, beyond its straight line. The GLM lacks these terms."
_STARS = (0.1, 0.05, 0.01)  # a p-value gets a star for each of these that it is below
_LONGEST_PLAIN = 1e12  # a larger number is easier to read with an exponent


@dataclass(frozen=True, repr=False)
class Summary:
    """What `Model.summary` returns. Print it, or let a notebook show it."""

    _facts: list[tuple[str, str]]
    _terms: list[Row]
    _measures: list[Row]
    _legend: str
    _scales: list[Row]
    _scale_note: str
    _sizes: list[Row]

    def __repr__(self) -> str:
        groups = ("", *(cell for name in _MODELS for cell in (name, "", "")))
        comparison = aligned([groups, ("", *_COLUMNS * 2), *self._terms, *self._measures], "<>><>><")
        rule = "-" * max(map(text_width, comparison))
        split = 2 + len(self._terms)
        lines = [_TITLE, *aligned(self._facts, "<<"), ""]
        lines += [*comparison[:2], rule, *comparison[2:split], rule, *comparison[split:]]
        lines += [self._legend, ""]
        if self._sizes:
            lines += [*aligned([_SIZE_HEADER, *self._sizes], "<>>>"), _SIZE_NOTE, ""]
        lines += [self._scale_note]
        return "\n".join(lines + (aligned([_SCALE_HEADER, *self._scales], ">>>>") if self._scales else []))

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """A fragment of a page, in which names from the data are escaped."""
        groups = "".join(f'<th colspan="3" style="text-align:center">{name}</th>' for name in _MODELS)
        head = f"<tr><th></th>{groups}</tr>{html_rows([('', *_COLUMNS * 2)], '<>><>><', 'th')}"
        parts = [
            f"<p><strong>{_TITLE}</strong></p><table>{html_rows(self._facts, '<<')}</table>",
            f"<table><thead>{head}</thead><tbody>{html_rows(self._terms + self._measures, '<>><>><')}</tbody></table>",
            f"<p><small>{escape(self._legend)}</small></p>",
        ]
        if self._sizes:
            head = html_rows([_SIZE_HEADER], "<>>>", "th")
            parts.append(f"<table><thead>{head}</thead><tbody>{html_rows(self._sizes, '<>>>')}</tbody></table>")
            parts.append(f"<p><small>{escape(_SIZE_NOTE)}</small></p>")
        parts.append(f"<p>{escape(self._scale_note)}</p>")
        if self._scales:
            head = html_rows([_SCALE_HEADER], ">>>>", "th")
            parts.append(f"<table><thead>{head}</thead><tbody>{html_rows(self._scales, '>>>>')}</tbody></table>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def summarise(fitted: Fitted) -> Summary:
    fit = fitted.fit
    plain = glm_coefficient_table(fitted)
    terms: list[Row] = [
        (str(ours.Index), *_estimate(glm.estimate, glm.se, glm.p), *_estimate(ours.estimate, ours.se, ours.p))
        for glm, ours in zip(plain.itertuples(), coefficient_table(fitted).itertuples(), strict=True)
    ]
    measures = [
        (_MEASURES[name], *(f"{value:z.3f}" if name.endswith("r2") else _number(value) for value in pair))
        for name, pair in measures_of_fit(fitted).items()
    ]
    legend = _LEGEND
    for name in fitted.family.estimated:
        measures.append(
            (name.title(), _number(fit.glm.family.parameters[name]), _number(fitted.family.parameters[name]))
        )
        if fitted.zones is None:
            legend += f"\nTo be comparable, both deviances use the CF-GLMM's {name}."
        else:
            legend += f"\nThe GLM's {name} is of a zone and the CF-GLMM's of a unit. The deviances use none."
    if fit.estimate.family.has_dispersion:
        measures.append(("Dispersion", _number(fit.glm.dispersion), _number(fit.estimate.noise.dispersion)))
    if fit.has_site_effects:
        measures.append(("SD of site effects", "", _number(fit.site_variance**0.5, 3)))
    accepted = scale_table(fitted)[fit.estimate.scales.accepted]
    scales: list[Row] = [
        (_number(row.bandwidth), f"{row.knots:,}", _number(row.sd, 3), _number(row.loss))
        for row in accepted.itertuples()
    ]
    note = f"Scales: {len(scales)} of {len(scale_table(fitted))} accepted"
    if scales:
        note += f"; the default break is {_number(fitted.default_break)} m."
    elif fitted.problem.terms or fitted.zones:
        note += ": there is no evidence of a field beside the other terms."
    elif fit.estimate.plug_in:
        note += ": there is no evidence of a field, so the model is the GLM."
    else:
        note += ": there is no evidence of a field, so it is shrunk towards the GLM.\nThe SEs allow for a weak one."
    return Summary(
        _facts(fitted),
        terms,
        [(name, a, "", "", b, "", "") for name, a, b in measures],
        legend,
        scales,
        note,
        _sizes(fitted),
    )


def _sizes(fitted: Fitted) -> list[Row]:
    """The table of penalised terms, if the formula has any."""
    counts = {known.term.name: f"{len(known):,}" for known in fitted.formula.groups}
    sizes = fitted.fit.estimate.sizes if fitted.problem.terms or fitted.zones else ()
    return [(size.name, counts.get(size.name, ""), _number(size.sd, 3), f"{size.edf:,.1f}") for size in sizes]


def _facts(fitted: Fitted) -> list[tuple[str, str]]:
    options = fitted.fit.options
    outcomes = fitted.formula.outcomes
    family = f"{fitted.family.name}, {fitted.family.link_name} link"
    for name, value in fitted.family.parameters.items():
        if name not in fitted.family.estimated:
            family += f", {name} {value:g}"
    if outcomes:
        family += f"; the probability of {outcomes[1]!r} against {outcomes[0]!r}"
    rows = f"{fitted.row_count:,} used, {sum(fitted.left_out.values()):,} dropped"
    if left_out := fitted.left_out:
        rows += f" ({', '.join(f'{count:,} with {reason}' for reason, count in left_out.items())})"
    authority = fitted.crs.to_authority(min_confidence=100)
    if fitted.digest is not None:
        rows += "; fitted on Dask, and not kept"
    source = fitted.weights_column or ("from the formula" if fitted.weights is None else "given as an array")
    is_weighted = fitted.weights is not None or fitted.weights_column is not None
    meaning = MEANINGS[fitted.fit.estimate.weighting]
    weights = [("Weights", source + (meaning and f"; taken as {meaning}"))] if meaning or is_weighted else []
    unfinished = [("Warning", f"not converged: {reason}") for reason in fitted.fit.estimate.unfinished]
    return [
        ("Formula", " ".join(fitted.formula.parsed.text.split())),
        ("Family", family),
        *weights,
        ("Method", f"{options.method}, {options.kernel} kernel, decay {options.decay:g}, seed {options.seed}"),
        *shape_facts(fitted),
        *time_facts(fitted),
        ("Rows", rows),
        *_support_facts(fitted),
        *unfinished,
        ("CRS", fitted.crs.name + (f" ({':'.join(authority)})" if authority else "")),
    ]


def _support_facts(fitted: Fitted) -> list[tuple[str, str]]:
    if (areas := fitted.areas) is None:
        return []
    units = areas.support.units
    kind = "units" if units.grid is None else "cells"
    what = "total" if fitted.family.is_count else "mean"
    usual = np.median(areas.cutter.unit_counts[fitted.used])
    size = _number(units.size, 3)
    return [("Support", f"{len(units.xy):,} {kind} of about {size} m; the median row is the {what} of {usual:,.0f}")]


def _estimate(estimate: float, se: float, p: float) -> Row:
    return _number(estimate), _number(se, 3), "*" * sum(p < level for level in _STARS)


def _number(value: float, digits: int = 4) -> str:
    """
    >>> _number(12345.6), _number(0.5), _number(-3.21e-7)
    ('12,346', '0.5000', '-3.210e-07')
    """
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < _LONGEST_PLAIN else f"{value:#.{digits}g}"
