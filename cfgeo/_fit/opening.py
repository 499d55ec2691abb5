"""The caller's table, with its rows named as the caller knows them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from geopandas import GeoDataFrame

from cfgeo._fit.inputs import spatial_table
from cfgeo._io.read.files import match_columns, read_numbered


@contextmanager
def opened(data: Any, wanted: Sequence[str], layer: str | None) -> Iterator[GeoDataFrame]:
    """As `spatial_table`. If `data` is a path, messages in the block give rows their numbers in that file."""
    if not isinstance(data, str | os.PathLike):
        yield spatial_table(data, wanted, layer)
        return
    file = read_numbered(data, layer=layer, keys=wanted)
    with file.naming_rows():
        yield match_columns(file.table, wanted)
