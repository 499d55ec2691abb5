"""Rows beside their results, in the format that `--out` names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from cfgeo._cli.options import refuse_to_replace
from cfgeo.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from geopandas import GeoDataFrame

ENDINGS = (".gpkg", ".parquet", ".csv")


def check_name(out: Path, overwrite: bool, otherwise: str = "") -> None:
    """Refuse before the work what would fail after it. `otherwise` is advice on any other kind of output."""
    if out.suffix.lower() not in ENDINGS:
        raise InputError(f"Rows go to a .gpkg, .parquet or .csv file, not to {out.name}. {otherwise}")
    refuse_to_replace([out], overwrite)


def write(
    out: Path, layer: str, data: GeoDataFrame, results: pd.DataFrame, styled: Sequence[str], metadata: Mapping[str, str]
) -> None:
    from cfgeo._io.write import gpkg

    features = gpkg.side_by_side(data, results)
    if out.suffix.lower() == ".gpkg":
        gpkg.write_gpkg(out, layer, features, styled, {}, metadata)
    else:
        write_plain(out, features)


def write_results(out: Path, layer: str, table: GeoDataFrame) -> None:
    """What `aggregate` or `change` returned. In a GeoPackage, rows with times play in QGIS."""
    from cfgeo._predict.framing import results_in_frames
    from cfgeo._predict.provenance import described_columns

    names = described_columns(table)
    features, metadata, _ = results_in_frames(table)
    data = (features if out.suffix.lower() == ".gpkg" else table).drop(columns=names)
    write(out, layer, data, table[names], names, metadata)


def write_plain(out: Path, features: GeoDataFrame) -> None:
    """A .parquet or .csv file, which has no styles."""
    from cfgeo._io.atomic import atomic_write

    with atomic_write(out) as temporary, temporary.open("wb") as file:  # pyarrow cannot open every path
        (_write_csv if out.suffix.lower() == ".csv" else type(features).to_parquet)(features, file)


def _write_csv(features: GeoDataFrame, file: BinaryIO) -> None:
    """Text that a spreadsheet would take for a formula gets the apostrophe that marks it as text."""

    def as_text(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    table = features.to_wkt(rounding_precision=-1)
    for name in features.select_dtypes(exclude=["number", "bool", "geometry"]):
        table[name] = table[name].map(as_text)
    table.rename(columns=as_text).to_csv(file, index=False, encoding="utf-8-sig")
