"""Coarse-to-fine spatial GLMMs: from a spatial table to risk and uncertainty maps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cfgeo._version import __version__
from cfgeo.errors import CfgeoError, CfgeoWarning, InputError

if TYPE_CHECKING:
    from cfgeo import datasets, plot, sklearn
    from cfgeo._api.compare import compare
    from cfgeo._api.count_events import count_events
    from cfgeo._api.fit import fit
    from cfgeo._api.join import join
    from cfgeo._api.load import load
    from cfgeo._api.simulate import simulate
    from cfgeo._api.summed import summed
    from cfgeo._io.read.files import read
    from cfgeo._model import Model
    from cfgeo._surface import Surface
    from cfgeo.validation import cross_validate

__all__ = [
    "CfgeoError",
    "CfgeoWarning",
    "InputError",
    "Model",
    "Surface",
    "__version__",
    "compare",
    "count_events",
    "cross_validate",
    "datasets",
    "fit",
    "join",
    "load",
    "plot",
    "read",
    "simulate",
    "sklearn",
    "summed",
]

# Imported on first use, so that `import cfgeo` and `cfgeo --help` cost nothing.
_SUBMODULES = ("datasets", "diagnostics", "plot", "sklearn", "validation")
_HOMES = {
    "Model": "_model",
    "Surface": "_surface",
    "compare": "_api.compare",
    "count_events": "_api.count_events",
    "cross_validate": "validation",
    "fit": "_api.fit",
    "join": "_api.join",
    "load": "_api.load",
    "read": "_io.read.files",
    "simulate": "_api.simulate",
    "summed": "_api.summed",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"cfgeo.{name}")
    if name in _HOMES:
        return getattr(import_module(f"cfgeo.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'cfgeo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
