"""Which layers a caller asks for."""

from collections.abc import Sequence

import numpy as np

from cfgeo.errors import LONG_LIST, InputError, either, option, some

Layers = str | Sequence[str] | None

_HINTS = {
    "site_effect": "counts, trials, or several rows at a site, and the default method",
    "presence": "a hurdle family",
    "amount": "a hurdle family",
    "rate": "an offset in the formula, or " + option("per") + " for a probability",
    "relative_risk": either("relative=True", "--relative"),
    "medium_scale": "two " + option("breaks"),
    "p_exceed": option("exceed"),
}


class NoSuchLayer(InputError, KeyError):
    """A `KeyError` too, since layers are looked up like the items of a dict."""

    __str__ = InputError.__str__


def choose_layers(layers: Layers, offered: Sequence[str]) -> list[str]:
    """The layers that a user asks for, in that order; all for None."""
    if layers is None:
        return list(offered)
    names = list(dict.fromkeys(layers)) if np.iterable(layers) and not isinstance(layers, str) else [layers]
    if not names:
        raise InputError(option("layers") + f" is empty. Choose from: {some(offered, LONG_LIST)}.")
    for name in names:
        if name not in offered:
            hint = " It takes " + _HINTS[name] + "." if name in _HINTS else ""
            raise NoSuchLayer(f"There is no layer {name!r}." + hint + f" Choose from: {some(offered, LONG_LIST)}.")
    return [str(name) for name in names]
