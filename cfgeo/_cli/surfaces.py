"""A grid, in the format that `--out` names."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from cfgeo._cli.options import refuse_to_replace
from cfgeo._cli.printout import Printout, with_files
from cfgeo.errors import InputError

if TYPE_CHECKING:
    from cfgeo._surface import Surface


def write_surface(surface: Surface, out: Path, overwrite: bool) -> Printout:
    from cfgeo._io.write.export import folder_files
    from cfgeo._surface import values_of

    kind = "" if out.is_dir() else out.suffix.lower()
    write: Callable[[Path], Path]
    if kind in (".tif", ".tiff"):
        write = surface.to_geotiff
        files = [out, out.with_suffix(".qml")]
    elif kind == ".gpkg":
        write = surface.to_gpkg
        files = [out]
    elif not kind:
        write = surface.export
        files = folder_files(out, surface.layers)
    else:
        raise InputError(f"A grid goes to a .tif or .gpkg file, or to a folder; not to {out.name}.")
    refuse_to_replace(files, overwrite)
    write(out)
    facts = {"shape": surface.shape, "crs": surface.crs.to_string(), "layers": surface.layers}
    if (timeline := values_of(surface).timeline) is not None:
        facts["times"] = timeline.labels
    return with_files(Printout("", facts), files)
