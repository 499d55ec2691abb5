"""`cfgeo.load`."""

import os

from cfgeo._fit.saving import load_fitted
from cfgeo._model import Model


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote. It predicts exactly as the saved one did.

    No code in the file is run.

    Returns:
        The `Model`, with its training rows.

    Raises:
        InputError: If the file is missing, truncated, damaged, foreign, oversized or of a newer format.

    Examples:
        >>> import cfgeo, pathlib, tempfile
        >>> model = cfgeo.fit(cfgeo.datasets.load("city"), "cases ~ pop + com", family="poisson")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(pathlib.Path(folder, "city.cfgeo"))
        ...     cfgeo.load(pathlib.Path(folder, "city.cfgeo")).formula
        'cases ~ pop + com'
    """
    return Model(load_fitted(path))
