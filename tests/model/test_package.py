"""Imports flow one way, and the heavy ones wait until they are needed."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import cfgeo

PACKAGE = Path(cfgeo.__file__).parent
GIS = {"geopandas", "shapely", "pyproj", "rasterio", "pyogrio", "affine"}
FRONT_ENDS = {"plot", "_cli", "sklearn", "datasets"}
EVERYWHERE = {"errors", "_progress", "_version"}


def imports(path):
    """The dotted names that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def used_by(part):
    """The parts of cfgeo, and the other libraries, that a part imports."""
    files = list((PACKAGE / part).rglob("*.py")) if (PACKAGE / part).is_dir() else [PACKAGE / f"{part}.py"]
    names = [name.split(".") for path in files for name in imports(path)]
    own = {name[1] for name in names if name[0] == "cfgeo" and len(name) > 1} - {part} - EVERYWHERE
    return own, {name[0] for name in names} - set(sys.stdlib_module_names) - {"cfgeo"}


@pytest.mark.parametrize(
    ("part", "libraries"),
    [
        ("_core", {"numpy", "scipy", "numba", "llvmlite", "sklearn", "threadpoolctl"}),
        ("_formula", {"numpy", "scipy", "pandas", "formulaic"}),
        ("_geo", {"numpy", "scipy", "pandas"} | GIS),
    ],
)
def test_the_lower_parts_keep_to_their_libraries(part, libraries):
    own, others = used_by(part)
    assert not own
    assert "numpy" in others
    assert others <= libraries


def test_io_imports_only_geo():
    assert used_by("_io")[0] == {"_geo"}


def test_front_ends_are_reached_only_through_the_public_objects():
    parts = {path.stem for path in PACKAGE.iterdir() if path.suffix == ".py" or (path / "__init__.py").exists()}
    for part in parts - FRONT_ENDS - {"__init__", "__main__"}:
        assert used_by(part)[0] & FRONT_ENDS <= ({"plot"} if part in ("_model", "_surface") else set()), part


def test_every_public_name_resolves():
    assert all(getattr(cfgeo, name) for name in cfgeo.__all__)
    assert {"fit", "load", "Model", "Surface"} <= set(dir(cfgeo))
    with pytest.raises(AttributeError, match="no attribute 'fitt'"):
        cfgeo.fitt  # noqa: B018


def test_heavy_imports_are_deferred():
    code = """
import sys, cfgeo
assert not {"numpy", "pandas", "geopandas", "numba"} & set(sys.modules)
cfgeo.fit(cfgeo.datasets.load("nc_sids"), "sids74 ~ offset(log(births74))", "poisson").predict()
print(*{"matplotlib", "sklearn", "rasterio", "scipy.stats", "dask", "xarray", "folium"} & set(sys.modules))
"""
    assert subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split() == []
