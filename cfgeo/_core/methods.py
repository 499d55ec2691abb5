"""The table of fitting methods.

A method is a package with `KERNEL` and `DECAY` (its defaults), `FIELD` (its `Field` class), `KINDS` (the classes of the
other fitted terms, by kind), `REQUESTS` (the kinds of term that it can fit), and

    estimate(problem, sites, glm, options, pool, progress) -> Estimate
    link_draws(estimate, problem, xy, design, inputs, seed, batches, pool) -> Iterator[Array]
"""

import importlib
import sys
from types import ModuleType

from cfgeo.errors import InputError, option

_PACKAGES = {
    "crossfit": "cfgeo._core.crossfit",
    "holdout": "cfgeo._core.holdout",
}


def get_method(name: str) -> ModuleType:
    """Import a method's package."""
    if not isinstance(name, str) or name not in _PACKAGES:
        raise InputError(f"Unknown method {name!r}. Choose one of: {', '.join(_PACKAGES)}.")
    return importlib.import_module(_PACKAGES[name])


def only_by_default(what: str) -> InputError:
    """The refusal of something that the paper's algorithm does not have."""
    cure = "Fit with the default, " + option("method", "crossfit") + "."
    return InputError(f"{what} is not part of the published algorithm, " + option("method", "holdout") + ". " + cure)


def needs_compiling(method: str) -> bool:
    """Whether none of the method's kernels is in memory or in numba's cache, so that a fit starts slowly."""
    from numba.core.dispatcher import Dispatcher

    package = get_method(method).__name__
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(package)]
    kernels = [value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)]
    return bool(kernels) and not any(kernel.signatures or _is_cached(kernel) for kernel in kernels)


def _is_cached(kernel: object) -> bool:
    try:  # numba has no public way to ask whether its cache is still valid
        return bool(kernel._cache._cache_file._load_index())  # type: ignore[attr-defined]
    except (AttributeError, OSError):
        return False
