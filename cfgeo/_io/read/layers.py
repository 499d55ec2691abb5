"""Choosing one of the layers of a file, or of the files in an archive."""

from cfgeo.errors import LONG_LIST, InputError, read_option, some


def choose_one(layers: list[str], wanted: str | None, source: str) -> str:
    """The layer asked for, or the only one."""
    if not layers:
        raise InputError(f"{source} holds no vector layer or table.")
    names = some(layers, LONG_LIST)
    if wanted is None and len(layers) > 1:
        raise InputError(f"{source} has several layers: {names}. Choose with " + read_option(layer="NAME") + ".")
    if wanted is not None and wanted not in layers:
        raise InputError(f"{source} has no layer {wanted!r}. Its layers are: {names}.")
    return wanted or layers[0]
