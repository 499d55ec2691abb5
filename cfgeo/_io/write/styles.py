"""Which colours and class breaks suit each layer. QGIS styles, plots and web maps all take them from here.

The sequential ramps are sampled from magma and viridis (van der Walt, Smith and Firing; CC0), the diverging one
is RdBu from ColorBrewer (Brewer and Harrower; Apache 2.0). All three are safe for colour-blind readers.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cfgeo._io.write.captions import SCALE_LAYERS, estimate_of, is_slope

Array = NDArray[np.float64]

RISK = ("#fcfdbf", "#fec488", "#fc8961", "#e75263", "#b73779", "#832681", "#51127c", "#1d1147")
UNCERTAINTY = ("#fde725", "#a0da39", "#4ac16d", "#1fa187", "#277f8e", "#365c8d", "#46327e", "#440154")
DIVERGING = ("#2166ac", "#4393c3", "#92c5de", "#d1e5f0", "#f7f7f7", "#fddbc7", "#f4a582", "#d6604d", "#b2182b")
NO_DATA = "#c8c8c8"

RESIDUALS = ("residual", "response", "pearson", "deviance", "quantile")

_AROUND_ZERO = ("field", "site_effect", "persistent", "trend", "change", *SCALE_LAYERS)
# Layers that are in one unit, and share their colours when they stand side by side. Limits go with their estimate.
_SAME_UNIT = dict.fromkeys(SCALE_LAYERS, "scales") | {"observed": "pred", "observed_rate": "rate"}

# Skewed values are cut at quantiles that close up towards the top, so that hot spots keep colours of their own.
_SKEWED_QUANTILES = (0.15, 0.3, 0.45, 0.6, 0.75, 0.87, 0.95, 0.99)
# Probabilities are cut more finely near 0 and 1, where decisions are made.
_PROBABILITY_EDGES = (0.0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 1.0)
# Relative risks are cut at the same ratios above and below 1, which are taken from these.
_RATIOS = (1.01, 1.02, 1.03, 1.05, 1.1, 1.2, 1.3, 1.5, 2.0, 3.0, 5.0, 10.0)
_CLASSES = 9  # odd, so that a diverging style has a neutral class
_SAMPLE = 250_000  # values; enough for the quantiles of a style
_BULK = (0.01, 0.99)  # the quantiles that the classes span, so that outliers do not take the colours
_SKEWED = 2.5  # values are skewed if the upper half of their bulk is this many times as wide as the lower
_FLOAT32_NOISE = 1e-6  # relative
_FLOAT64_DIGITS = 17  # tell any two values apart
_TINY = 1e-300  # keeps a logarithm finite


@dataclass(frozen=True)
class Style:
    """Classes of values and their colours. `edges` rise strictly and cover every finite value."""

    edges: tuple[float, ...]
    ramp: tuple[str, ...]  # anchors of the continuous ramp, low to high
    constant: float | None = None  # the one value of a layer that is the same everywhere, and so is no map

    @property
    def diverging(self) -> bool:
        """Whether the middle class has the neutral colour."""
        return self.ramp == DIVERGING

    @property
    def neutral(self) -> float:
        """The value that a diverging style is symmetric about: 0, a relative risk of 1 or a probability of 0.5."""
        middle = len(self.edges) // 2
        return round(self.edges[middle - 1] + self.edges[middle]) / 2

    @property
    def colours(self) -> list[str]:
        """One `#rrggbb` per class."""
        return sample_ramp(self.ramp, len(self.edges) - 1)

    @property
    def labels(self) -> list[str]:
        """One `low to high` per class."""
        if self.constant is not None and len(self.edges) == 2:
            return [f"{format_values([self.constant])[0]} everywhere"]
        return [f"{low} to {high}" for low, high in pairwise(format_values(self.edges))]


def choose_styles(layers: Mapping[str, ArrayLike]) -> dict[str, Style]:
    """Styles for maps that stand side by side. Those in one unit share their classes, so that they can be compared."""
    values = {name: _finite(array) for name, array in layers.items()}
    units = {name: _SAME_UNIT.get(name, estimate_of(name)) for name in values}
    styles = {}
    for name, own in values.items():
        shared = np.concatenate([values[other] for other in values if units[other] == units[name]])
        styles[name] = replace(choose_style(name, shared), constant=_constant(own))
    return styles


def choose_style(name: str, values: ArrayLike) -> Style:
    """The style of the layer `name` for these values, of any shape; NaN is ignored.

    >>> choose_style("field", [-0.9, 0.1, 0.9]).edges[4:6]
    (-0.1, 0.1)
    """
    finite = _finite(values)
    return Style(*_classes(estimate_of(name), finite), _constant(finite))


def main_layer(names: Sequence[str]) -> str:
    """The layer to show first. With an offset, `pred` mostly mirrors the exposure, and the risk is `rate`."""
    return next((name for name in ("relative_risk", "rate", "pred", "change") if name in names), names[0])


def _classes(name: str, values: Array) -> tuple[tuple[float, ...], tuple[str, ...]]:
    has_both_signs = bool(values.size) and values.min() < 0 < values.max()
    may_be_signed = is_slope(name) or name in RESIDUALS or "resid" in name.lower()
    if name in _AROUND_ZERO or (may_be_signed and has_both_signs):
        return _symmetric_edges(values), DIVERGING
    if name == "relative_risk" and values.size and values.min() >= 0:
        return _ratio_edges(values), DIVERGING
    if name in ("p_exceed", "presence", "p_increase"):
        return _PROBABILITY_EDGES, DIVERGING if name == "p_increase" else RISK
    return _sequential_edges(values), UNCERTAINTY if name.endswith(("_sd", "_cv", "_share")) else RISK


def sample_ramp(ramp: Sequence[str], count: int) -> list[str]:
    """`count` evenly spaced colours of a ramp; its middle if one is asked for."""
    anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in ramp])
    at = np.linspace(0, len(ramp) - 1, count) if count > 1 else [(len(ramp) - 1) / 2]
    channels = [np.interp(at, np.arange(len(ramp)), channel).round() for channel in anchors.T]
    return ["#" + bytes(map(int, colour)).hex() for colour in zip(*channels, strict=True)]


def format_values(values: Sequence[float]) -> list[str]:
    """Short labels, with as many digits as it takes to tell the values apart."""
    for digits in range(3, _FLOAT64_DIGITS + 1):
        labels = [f"{float(f'{value:.{digits}g}'):,.15g}" for value in values]
        if len(set(labels)) == len(labels):
            break
    return labels


def thin(values: ArrayLike, step: int) -> Array:
    """Every `step`-th finite value, and the two extremes: enough to choose a style from."""
    flat = np.asarray(values).ravel()
    flat = flat[np.isfinite(flat)]
    if step > 1 and flat.size:
        flat = np.append(flat[::step], [flat.min(), flat.max()])
    return flat.astype(np.float64, copy=False)


def sample_step(count: int) -> int:
    """The step at which to `thin` this many values. It is odd, so that it does not follow the columns of a tile."""
    return (count // _SAMPLE) | 1


def _finite(values: ArrayLike) -> Array:
    return thin(values, sample_step(np.size(values)))


def _constant(values: Array) -> float | None:
    """The one value, if there is but one as far as float32 can tell."""
    if values.size and np.ptp(values) <= _FLOAT32_NOISE * np.abs(values).max():
        return float(values[0]) + 0.0
    return None


def _ratio_edges(values: Array) -> tuple[float, ...]:
    """Half and twice the overall rate get equally strong colours."""
    half = _CLASSES // 2
    reach = np.quantile(np.maximum(values, 1 / np.maximum(values, _TINY)), _BULK[1])
    last = int(np.clip(np.searchsorted(_RATIOS, reach), half, len(_RATIOS)))
    above = _RATIOS[last - half : last]
    below = [float(f"{1 / ratio:.2g}") for ratio in reversed(above)]
    low = min(float(values.min()), 1 / above[-1] ** 2)
    high = max(float(values.max()), above[-1] + (above[-1] - above[-2]))
    return (
        min(_tidy(low, below[0] - low, np.floor), low),
        *below,
        *above,
        max(_tidy(high, high - above[-1], np.ceil), high),
    )


def _sequential_edges(values: Array) -> tuple[float, ...]:
    if not values.size:
        return (0.0, 1.0)
    low = float(values.min())
    high = float(values.max())
    if _constant(values) is not None:
        margin = abs(low) / 100 or 1.0
        return (low - margin, high + margin)
    bottom, median, top = np.quantile(values, [_BULK[0], 0.5, _BULK[1]])
    if top - median > _SKEWED * (median - bottom):
        inner = np.quantile(values, _SKEWED_QUANTILES, method="nearest")
    else:
        inner = np.linspace(bottom, top, _CLASSES + 1)[1:-1]
    edges = np.unique([low, *inner, high])
    gaps = np.diff(edges)
    room = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1]))
    hows: list[Callable[[float], float]] = [np.floor, *[np.round] * (len(edges) - 2), np.ceil]
    rounded = [_tidy(edge, gap / 2, how) for edge, gap, how in zip(edges, room, hows, strict=True)]
    return tuple(sorted({min(rounded[0], low), *rounded[1:-1], max(rounded[-1], high)}))


def _symmetric_edges(values: Array) -> tuple[float, ...]:
    size = np.abs(values)
    if not size.any():
        size = np.ones(1)
    half_step = float(f"{(np.quantile(size, _BULK[1]) or size.max()) / _CLASSES:.2g}")
    positive = [float(f"{half_step * k:.6g}") for k in range(1, _CLASSES + 1, 2)]
    if size.max() > positive[-1]:
        positive[-1] = max(_tidy(size.max(), half_step, np.ceil), float(size.max()))
    return (*(-edge for edge in reversed(positive)), *positive)


def _tidy(value: float, room: float, how: Callable[[float], float]) -> float:
    """Round `value`, down, up or to nearest, to a power of ten that is no larger than `room`."""
    unit = 10.0 ** np.floor(np.log10(max(min(room, abs(value) / 2 or room), _TINY)))
    return float(f"{how(value / unit) * unit:.15g}") + 0.0
