"""The shape of the package: imports run one way, state is handed over plainly, and heavy imports wait."""

import subprocess
import sys
from pathlib import Path

import pytest

import cfgeo
from tests.model import structure

PACKAGE = Path(cfgeo.__file__).parent
GIS = {"geopandas", "shapely", "pyproj", "rasterio", "pyogrio", "affine"}
EVERYWHERE = {"errors", "_progress", "_version"}
FRONT_ENDS = {"_api", "_cli", "cli", "datasets", "diagnostics", "plot", "sklearn", "validation"}
LAYERS = [{"__init__", "__main__"}, FRONT_ENDS, {"_model"}, {"_surface"}]  # every other part lies below these
MAX_TOP_MODULES = 10
# `sys._getframe` is documented, and numba has no public way to ask whether a kernel is in its cache.
OF_LIBRARIES = {"_getframe", "_cache", "_cache_file", "_load_index"}


def parts_used_by(part):
    used = {imported[0] for importer, imported in structure.own_imports(PACKAGE) if importer[0] == part}
    return used - {part} - EVERYWHERE


def test_no_modules_import_each_other_in_a_circle():
    assert structure.module_circle(PACKAGE) == []


def test_no_packages_import_each_other_in_a_circle():
    assert structure.package_circle(PACKAGE) == []


def test_nothing_imports_from_a_higher_layer():
    assert set().union(*LAYERS) <= {module[0] for module in structure.modules(PACKAGE)}
    assert structure.upward_imports(PACKAGE, LAYERS) == []


def test_at_most_ten_modules_lie_at_the_top():
    assert structure.modules_beyond(PACKAGE, MAX_TOP_MODULES) == []


def test_only_the_public_parts_lack_an_underscore():
    public = {name for module in structure.modules(PACKAGE) for name in module if not module[0].startswith("_")}
    assert {name for name in public if not name.startswith("_")} == FRONT_ENDS - {"_api", "_cli"} | {"errors"}


def test_private_attributes_stay_with_their_class():
    found = structure.foreign_private_attributes(PACKAGE)
    assert [use for use in found if use.rpartition(":")[2] not in OF_LIBRARIES] == [
        "_model:fitted_of:_fitted",  # the one way into a Model, beside the class
        "_surface:surface_of:_values",  # and the ways into and out of a Surface
        "_surface:values_of:_values",
    ]


@pytest.mark.parametrize(
    ("part", "libraries"),
    [
        ("_core", {"numpy", "scipy", "numba", "llvmlite", "sklearn", "threadpoolctl"}),
        ("_formula", {"numpy", "scipy", "pandas", "formulaic"}),
        ("_geo", {"numpy", "scipy", "pandas"} | GIS),
    ],
)
def test_the_lower_parts_keep_to_their_libraries(part, libraries):
    assert not parts_used_by(part)
    assert {"numpy"} <= structure.libraries(PACKAGE, part) <= libraries


def test_io_imports_only_geo():
    assert parts_used_by("_io") == {"_geo"}


def toy(folder, files):
    """A package `toy` of these modules, with an empty `__init__` in each folder that is not given one."""
    for name, source in files.items():
        path = folder / "toy" / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        (path.parent / "__init__.py").touch()
        path.write_text(source, "utf-8")
    return folder / "toy"


@pytest.mark.parametrize(
    "upwards",
    [
        "import toy.a",
        "from toy import a",
        "from toy.a import A",
        "def later():\n    from toy.a import A",
        "if TYPE_CHECKING:\n    from toy.a import A",
    ],
)
def test_an_import_that_runs_back_is_found(tmp_path, upwards):
    one_way = {"a": "from toy.b import B", "b": "import toy.c", "c": "import os"}
    package = toy(tmp_path, one_way)
    assert structure.module_circle(package) == structure.upward_imports(package, [{"a"}]) == []
    package = toy(tmp_path, one_way | {"c": upwards})
    assert structure.module_circle(package) == ["a", "b", "c"]
    assert structure.upward_imports(package, [{"a"}]) == ["c -> a"]


def test_a_circle_through_an_init_is_found(tmp_path):
    package = toy(tmp_path, {"__init__": "from toy.a import A", "a": "from toy import A"})
    assert structure.module_circle(package) == ["__init__", "a"]


@pytest.mark.parametrize("inside", ["", "deep."])
def test_a_circle_of_packages_is_found_where_no_modules_form_one(tmp_path, inside):
    files = {"p.a": f"import toy.{inside}q.b", "q.b": "", "q.c": f"import toy.{inside}p.d", "p.d": ""}
    package = toy(tmp_path, {(inside + name).replace(".", "/"): source for name, source in files.items()})
    assert structure.module_circle(package) == []
    assert structure.package_circle(package) == [f"{inside}p", f"{inside}q"]


def test_an_eleventh_module_is_found(tmp_path):
    ten = dict.fromkeys(["__init__", *"abcdefghi", "sub/z"], "")
    assert structure.modules_beyond(toy(tmp_path, ten), MAX_TOP_MODULES) == []
    assert structure.modules_beyond(toy(tmp_path, ten | {"j": ""}), MAX_TOP_MODULES) == ["j"]


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("def f(model):\n    return model._fit", ["a:f:_fit"]),
        ("def f(model):\n    model._fit = 1", ["a:f:_fit"]),
        ("def f(model):\n    return getattr(model, '_fit')", ["a:f:_fit"]),
        ("class A:\n    _fit: int\nclass B:\n    def f(self):\n        return self.a._fit", ["a:B:_fit"]),
        ("class A:\n    _fit: int\n    def f(self, other):\n        return other._fit, self._x, other.__doc__", []),
    ],
)
def test_a_foreign_private_attribute_is_found(tmp_path, source, found):
    assert structure.foreign_private_attributes(toy(tmp_path, {"a": source})) == found


def test_the_documented_submodules_need_no_import_of_their_own():
    code = "import cfgeo; cfgeo.validation.CrossValidation, cfgeo.diagnostics.Check, cfgeo.datasets.load"
    subprocess.run([sys.executable, "-c", code], check=True)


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


def test_a_table_in_memory_needs_no_gdal():
    code = """
import sys, cfgeo
cfgeo.fit(cfgeo.simulate("fine", 200), "y ~ x1", "poisson").predict()
sys.exit("pyogrio" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
