"""The folder of results that `fit` and `demo` write."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cfgeo._cli.options import refuse_to_replace
from cfgeo.errors import InputError, warn

if TYPE_CHECKING:
    from cfgeo._model import Model
    from cfgeo._surface import Surface

_MODEL_FILES = ("model.cfgeo", "summary.txt", "predictions.gpkg", "overview.png", "project.qgs")
_REPORT = "report.html"
_MOST_DRAWN = 4_000_000  # cells: 32 MB a layer, and far more than the pixels of a page


def check_folder(folder: Path, overwrite: bool, report: bool = False) -> None:
    """Refuse before the fit what would fail after it."""
    if folder.is_file() or (folder.suffix.lower() in (".gpkg", ".tif", ".tiff", ".csv") and not folder.is_dir()):
        raise InputError(f"--out must be a folder, and {folder} is the name of a file.")
    refuse_to_replace((folder / name for name in (*_MODEL_FILES, *[_REPORT] * report)), overwrite)


def write_results(
    folder: Path, model: Model, surface: Surface | None, keywords: dict[str, Any], overwrite: bool, report: bool = False
) -> list[Path]:
    """Every file is written, or none. Returns their paths."""
    import matplotlib.pyplot as plt

    from cfgeo._io.atomic import all_or_nothing
    from cfgeo._io.write import export
    from cfgeo._model import fitted_of
    from cfgeo._publish.folder import UNITS

    files = [folder / name for name in _MODEL_FILES]
    saved, summary, _, picture, _ = files
    if surface is not None:
        files[-1:] = export.folder_files(folder, surface.layers)
    elif fitted_of(model).zones is not None:
        files.insert(-1, folder / f"{UNITS}.gpkg")
    files += [folder / _REPORT] * report
    refuse_to_replace(files, overwrite)
    plt.switch_backend("agg")
    with all_or_nothing() as batch:
        batch.folder(folder)
        model.save(saved)
        batch.new(summary).write_text(f"{model.summary()}\n", "utf-8")
        _draw(model, keywords, batch.new(picture))
        model.export(folder, grid=surface, **keywords)
        if report:
            of_maps = {name: value for name, value in keywords.items() if name != "level"}
            model.report(folder / _REPORT, grid=_to_draw(surface), **of_maps)
    return [file for file in files if file.name != f"{UNITS}.gpkg" or file.exists()]  # too many units are left out


def _to_draw(surface: Surface | None) -> Surface | None:
    """A grid that was streamed to disk may be too large to hold."""
    if surface is not None and math.prod(surface.shape) > _MOST_DRAWN:
        warn(f"The report leaves out the grid, which has over {_MOST_DRAWN:,} cells. See it in the QGIS project.")
        return None
    return surface


def _draw(model: Model, keywords: dict[str, Any], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure = model.plot(**{name: keywords[name] for name in ("breaks", "per", "relative") if name in keywords})
    figure.savefig(path, dpi=150)
    plt.close(figure)
