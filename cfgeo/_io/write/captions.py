"""What each layer is called on a map: its title, the unit of its legend, and its group in a QGIS project.

They are made from a layer's name and the metadata that every output carries, so a plot and a project agree.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

SCALE_LAYERS = ("large_scale", "medium_scale", "small_scale")
SLOPE_PREFIX = "coef_"
DOWNSCALED = "downscaled"  # the key of the metadata that marks responses shared out from zones

ESTIMATES = "Estimates"
UNCERTAINTY = "Uncertainty"
PATTERN = "Spatial pattern"
SLOPES = "Varying slopes"
CHANGE = "Change"
DATA = "Data"
OTHER = "Other layers"
GROUPS = (ESTIMATES, CHANGE, UNCERTAINTY, PATTERN, SLOPES, DATA, OTHER)

_LIMITS = ("lower", "upper")
_PER_CENT = 100

# The title, the unit and the group. The names in braces are those of `_words`.
_CAPTIONS = {
    "pred": ("{Mean}", "{mean_unit}", ESTIMATES),
    "pred_sd": ("SD of the {mean}", "{mean_unit}", UNCERTAINTY),
    "pred_cv": ("Coefficient of variation", "SD / mean", UNCERTAINTY),
    "obs": ("New observation", "{observed_unit}", UNCERTAINTY),
    "rate": ("Rate{per}", "{rate_unit}", ESTIMATES),
    "rate_sd": ("SD of the rate{per}", "{rate_unit}", UNCERTAINTY),
    "relative_risk": ("Relative risk", "{relative_unit}", ESTIMATES),
    "relative_risk_sd": ("SD of the relative risk", "{relative_unit}", UNCERTAINTY),
    "p_exceed": ("{exceedance}", "probability", ESTIMATES),
    "presence": ("Probability of presence", "probability", ESTIMATES),
    "amount": ("Expected amount, if present", "{mean_unit}", ESTIMATES),
    "link": ("Linear predictor", "{link_unit}", PATTERN),
    "link_sd": ("SD of the linear predictor", "{link_unit}", UNCERTAINTY),
    "field": ("Spatial field", "{effect_unit}", PATTERN),
    "field_sd": ("SD of the spatial field", "{link_unit}", UNCERTAINTY),
    "large_scale": ("Large-scale component{large_scale}", "{effect_unit}", PATTERN),
    "medium_scale": ("Medium-scale component{medium_scale}", "{effect_unit}", PATTERN),
    "small_scale": ("Small-scale component{small_scale}", "{effect_unit}", PATTERN),
    "large_scale_sd": ("SD of the large-scale component", "{link_unit}", UNCERTAINTY),
    "medium_scale_sd": ("SD of the medium-scale component", "{link_unit}", UNCERTAINTY),
    "small_scale_sd": ("SD of the small-scale component", "{link_unit}", UNCERTAINTY),
    "site_effect": ("Site's own effect", "{effect_unit}", PATTERN),
    "prior_share": ("Share of the field that is unknown", "share of the field's variance", UNCERTAINTY),
    "persistent": ("Unchanging part of the field", "{effect_unit}", PATTERN),
    "trend": ("Change common to all places", "{effect_unit}", PATTERN),
    "change": ("Change{span}", "{change_unit}", CHANGE),
    "change_sd": ("SD of the change{span}", "{link_unit}", CHANGE),
    "p_increase": ("Probability of an increase{span}", "probability", CHANGE),
    "observed": ("Observed{response}", "{observed_unit}", DATA),
    "observed_rate": ("Observed rate{per}", "{rate_unit}", DATA),
    "residual": ("Quantile residual", "SDs of the prediction", DATA),
    "exposure": ("Exposure", "{exposure}", DATA),
    "rows": ("Rows in the zone", "rows", DATA),
}
_OF_DOWNSCALED = {"pred": "Downscaled{response}", "obs": "True{response}", "rate": "Downscaled rate{per}"}
_WITH_LIMITS = ("pred", "obs", "rate", "relative_risk", "change")
LAYERS = frozenset(_CAPTIONS) - {"obs"} | {f"{name}_{limit}" for name in _WITH_LIMITS for limit in _LIMITS}


@dataclass(frozen=True)
class Caption:
    title: str
    unit: str
    group: str


def caption_of(name: str, metadata: Mapping[str, str]) -> Caption:
    """A layer that cfgeo does not make is called by its name.

    >>> metadata = {"response": "deaths", "exposure": "births", "per": "1000", "level": "0.9"}
    >>> caption_of("rate_upper", metadata)
    Caption(title='Rate per 1,000 births, upper 90 % limit', unit='deaths per 1,000 births', group='Uncertainty')
    >>> caption_of("coef_income_sd", {}).title
    'SD of the slope of income'
    """
    caption = _caption(name, metadata)
    if "time" not in metadata:
        return caption
    when = f"{metadata.get('time_column', '')} {metadata['time']}".strip()
    return replace(caption, title=f"{caption.title}, {when}")


def _caption(name: str, metadata: Mapping[str, str]) -> Caption:
    words = _words(metadata)
    if name.startswith(SLOPE_PREFIX):
        covariate = name.removeprefix(SLOPE_PREFIX)
        title = f"Slope of {covariate}" if is_slope(name) else f"SD of the slope of {covariate.removesuffix('_sd')}"
        return Caption(title, words["slope_unit"] or name, SLOPES)
    if name not in LAYERS:
        return Caption(name, name, OTHER)
    title, unit, group = _CAPTIONS[estimate_of(name)]
    if DOWNSCALED in metadata:
        title = _OF_DOWNSCALED.get(estimate_of(name), title)
    if name != estimate_of(name):
        title += f", {name.rpartition('_')[2]} {{level}}limit"
        group = CHANGE if group == CHANGE else UNCERTAINTY
    return Caption(title.format_map(words), unit.format_map(words) or name, group)


def estimate_of(name: str) -> str:
    """The layer that `name` is a limit of; for any other layer, itself."""
    stem, _, limit = name.rpartition("_")
    return stem if limit in _LIMITS and stem in _WITH_LIMITS else name


def is_slope(name: str) -> bool:
    """Whether the layer is a varying slope itself, and not its SD."""
    return name.startswith(SLOPE_PREFIX) and not name.endswith("_sd")


def is_probability(metadata: Mapping[str, str]) -> bool:
    """Whether `pred` is a probability. The total of a zone is a count."""
    return metadata.get("family", "").endswith("binomial") and metadata.get("statistic") != "total"


def kilometres(metres: float) -> str:
    """
    >>> kilometres(10_000), kilometres(1234), kilometres(2_500_000)
    ('10', '1.23', '2,500')
    """
    return f"{float(f'{metres / 1000:.3g}'):,g}"


def _words(metadata: Mapping[str, str]) -> dict[str, str]:
    """The pieces of the captions. Each is plainer, or empty, where the metadata do not tell."""
    response = metadata.get("response") or metadata.get("formula", "").partition("~")[0].strip()
    mean = _mean(response or "response", metadata)
    level = _number(metadata.get("level", ""), _PER_CENT)
    per = _per(metadata)
    overall = _number(metadata.get("overall_rate", ""), digits=3)
    proportion = is_probability(metadata)
    return {
        "response": f" {response}".rstrip(),
        "mean": mean,
        "Mean": mean[0].upper() + mean[1:],
        "mean_unit": "probability" if proportion else response,
        "observed_unit": "proportion" if proportion else response,
        "level": f"{level} % " if level else "",
        "per": per,
        "exposure": metadata.get("exposure", ""),
        "rate_unit": response and response + (per or " per unit of exposure"),
        "relative_unit": f"1 = {overall}{per}" if overall else "1 = the overall rate",
        "exceedance": _exceedance(mean, per, metadata),
        "span": f" from {metadata['start']} to {metadata['end']}" if {"start", "end"} <= metadata.keys() else "",
        **_link_units(response, metadata.get("link")),
        **_bandwidths(metadata.get("breaks", "")),
    }


def _mean(response: str, metadata: Mapping[str, str]) -> str:
    if is_probability(metadata):
        return f"probability of {response}"
    statistic = metadata.get("statistic")
    return f"expected {statistic} of {response}" if statistic else f"expected {response}"


def _per(metadata: Mapping[str, str]) -> str:
    """Such as " per 1,000 births"."""
    count = _number(metadata.get("per", ""))
    exposure = metadata.get("exposure")
    if count in ("", "1"):
        return f" per unit of {exposure}" if exposure else ""
    return f" per {count} {exposure}" if exposure else f" per {count}"


def _exceedance(mean: str, per: str, metadata: Mapping[str, str]) -> str:
    threshold = _number(metadata.get("exceed", ""))
    if not threshold:
        return "Probability of exceedance"
    subjects = {"rate": f"rate > {threshold}{per}", "relative_risk": f"relative risk > {threshold}"}
    return "P(" + subjects.get(metadata.get("exceed_of", ""), f"{mean} > {threshold}") + ")"


def _link_units(response: str, link: str | None) -> dict[str, str]:
    patterns = {"link_unit": "{}", "effect_unit": "effect, {}", "change_unit": "difference, {}"}
    if link is None:
        return dict.fromkeys([*patterns, "slope_unit"], "")
    if link == "identity":
        return dict.fromkeys(patterns, response) | {"slope_unit": f"{response} per unit"}
    patterns["slope_unit"] = "per unit, {}"
    return {name: pattern.format(f"{link} scale") for name, pattern in patterns.items()}


def _bandwidths(breaks: str) -> dict[str, str]:
    try:
        edges = [kilometres(float(edge)) for edge in breaks.split(",")]
    except ValueError:
        return dict.fromkeys(SCALE_LAYERS, "")
    ranges = (f"≥ {edges[-1]}", "–".join(edges), f"< {edges[0]}")
    return {name: f" ({text} km)" for name, text in zip(SCALE_LAYERS, ranges, strict=True)}


def _number(text: str, factor: float = 1.0, digits: int = 10) -> str:
    """With thousands marks; empty if the text is no number, as the metadata of a user's own `Surface` may hold."""
    try:
        return f"{float(f'{float(text) * factor:.{digits}g}'):,.15g}"
    except ValueError:
        return ""
