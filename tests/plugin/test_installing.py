"""`cfgeo qgis-plugin`."""

import ast
import configparser
import json
import sys
import zipfile
from pathlib import Path

import pytest

import cfgeo
from cfgeo import _cli as cli
from cfgeo._cli import qgis_plugin


@pytest.fixture
def profiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE", "APPDATA", "XDG_DATA_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    return qgis_plugin._settings_folder() / "QGIS" / "QGIS3" / "profiles"


def test_the_zip_names_this_python_and_needs_nothing_of_cfgeo(profiles, capsys):
    assert cli.main(["qgis-plugin", "--zip", "a.zip"]) == 0 and "Install from ZIP" in capsys.readouterr().out
    with zipfile.ZipFile("a.zip") as archive:
        files = {name.removeprefix("cfgeo_qgis/"): archive.read(name).decode() for name in archive.namelist()}
    metadata = configparser.ConfigParser()
    metadata.read_string(files["metadata.txt"])
    assert metadata["general"]["version"] == cfgeo.__version__ and metadata["general"]["icon"] in files
    assert json.loads(files["environment.json"])["python"] == sys.executable
    trees = [ast.parse(text, feature_version=(3, 9)) for name, text in files.items() if name.endswith(".py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    used = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    used += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    assert {name.partition(".")[0] for name in used} - sys.stdlib_module_names == {"qgis", "processing"}
    assert cli.main(["qgis-plugin", "--zip", "a.zip"]) == cli.main(["qgis-plugin", "--zip", "a.txt"]) == 1


def test_installing_needs_a_profile_and_replaces_an_older_version(profiles, capsys):
    assert cli.main(["qgis-plugin"]) == 1 and "Start QGIS 3 once" in capsys.readouterr().err
    plugin = profiles / "work" / "python" / "plugins" / "cfgeo_qgis"
    plugin.mkdir(parents=True)
    (plugin / "old.py").touch()
    assert cli.main(["qgis-plugin"]) == 1 and "--profile: work" in capsys.readouterr().err
    assert cli.main(["qgis-plugin", "--profile", "work", "--json"]) == 0
    assert Path(json.loads(capsys.readouterr().out)["plugin"]) == plugin
    assert (plugin / "tools.py").exists() and not (plugin / "old.py").exists()


def test_a_new_profile_has_no_folder_of_plugins_yet(profiles):
    (profiles / "default").mkdir(parents=True)
    assert cli.main(["qgis-plugin"]) == 0 and (profiles / "default/python/plugins/cfgeo_qgis/metadata.txt").exists()
