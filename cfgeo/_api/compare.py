"""`cfgeo.compare`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from cfgeo._core.columns import check_level
from cfgeo._core.engine import check_seed
from cfgeo._model import Model, fitted_of
from cfgeo._validation.comparison import compare_fits
from cfgeo.errors import InputError


def compare(
    models: Sequence[Model] | Mapping[Any, Model],
    *,
    folds: Any = 5,
    blocks: bool | float = False,
    groups: Any = None,
    last: float | None = None,
    level: float = 0.95,
    seed: int = 0,
    client: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Refit several models on the same folds, and rank them by a score that is fair across families.

    The score is the CRPS of the held-out observations. It is in the unit of the response, and judges both the centre
    and the spread of a prediction. The validated loss of a summary is a deviance, which cannot rank families.

    Args:
        models: A list, or a dict by name, of models of one response in one table. A `cbind` model may stand beside
            models of its successes as counts.
        folds: As in `cross_validate`.
        blocks: As in `cross_validate`.
        groups: As in `cross_validate`.
        last: As in `cross_validate`; the first model gives the times.
        level: The probability of the intervals whose `coverage` is scored.
        seed: Fixes the folds.
        client: A `dask.distributed.Client` to run the folds on.
        progress: Whether to show a progress bar; by default, only on long work.

    Returns:
        A row per model, the best first, under its name or its position: `family`, `formula`, `crps`, how far it is
        `behind` the best, the standard error of that as `behind_se`, and `mae`, `rmse` and `coverage`. A model that
        is less than two standard errors behind is not clearly worse.

    Raises:
        InputError: If there are fewer than two models, or they differ in their rows or their response; and as
            `cross_validate` does.

    Examples:
        >>> import cfgeo
        >>> data = cfgeo.simulate("coarse", 300)
        >>> models = {"full": cfgeo.fit(data, "y ~ x1 + x2", "poisson"), "bare": cfgeo.fit(data, "y ~ 1", "negbin")}
        >>> list(cfgeo.compare(models, folds=2).index)
        ['full', 'bare']
    """
    named = dict(enumerate(models)) if isinstance(models, list | tuple) else models
    if not isinstance(named, Mapping) or len(named) < 2 or not all(isinstance(one, Model) for one in named.values()):
        raise InputError("models must be a list or mapping of two or more fitted models. For one, use cross_validate.")
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    fits = {name: fitted_of(model) for name, model in named.items()}
    design = {"folds": folds, "blocks": blocks, "groups": groups, "last": last}
    return compare_fits(fits, design, check_level(level), check_seed(seed), client, progress)
