"""The folder of results that `fit` and `demo` write."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cfgeo._cli.options import refuse_to_replace
from cfgeo.errors import InputError, some, warn

if TYPE_CHECKING:
    from cfgeo._model import Model
    from cfgeo._surface import Surface

_MODEL_FILES = ("model.cfgeo", "summary.txt", "predictions.gpkg", "overview.png")


def grid_files(folder: Path, layers: Iterable[str]) -> list[Path]:
    """What `Surface.export` writes."""
    rasters = [f"{layer}.{ending}" for layer in layers for ending in ("tif", "qml")]
    return [folder / name for name in (*rasters, "cells.gpkg", "project.qgs")]


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse before the fit what would fail after it."""
    if folder.is_file() or (folder.suffix.lower() in (".gpkg", ".tif", ".tiff", ".csv") and not folder.is_dir()):
        raise InputError(f"--out must be a folder, and {folder} is the name of a file.")
    refuse_to_replace((folder / name for name in _MODEL_FILES), overwrite)


def write_results(
    folder: Path, model: Model, surface: Surface | None, keywords: dict[str, Any], overwrite: bool
) -> list[Path]:
    from cfgeo._io.atomic import atomic_write

    files = [folder / name for name in _MODEL_FILES]
    saved, summary, predictions, picture = files
    if surface is not None:
        files += grid_files(folder, surface.layers)
    refuse_to_replace(files, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    model.save(saved)
    with atomic_write(summary) as temporary:
        temporary.write_text(f"{model.summary()}\n", "utf-8")
    model.to_gpkg(predictions, **keywords)
    with atomic_write(picture) as temporary:
        _draw(model, keywords["breaks"], temporary)
    if surface is not None:
        surface.export(folder)
    _warn_of_leftovers(folder, files)
    return files


def _draw(model: Model, breaks: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    from cfgeo.plot import overview

    plt.switch_backend("agg")
    figure = overview(model, breaks=breaks)
    figure.savefig(path, dpi=150)
    plt.close(figure)


def _warn_of_leftovers(folder: Path, written: list[Path]) -> None:
    from cfgeo._io.write.styles import TITLES

    old = [file for file in grid_files(folder, TITLES) if file.suffix != ".qml" and file not in written]
    if names := [file.name for file in old if file.exists()]:
        warn(f"{folder} still holds {some(names, limit=3)} from an earlier run. They do not belong to this model.")
