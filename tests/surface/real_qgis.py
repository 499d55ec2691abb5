"""Run a script in the Python of real, headless QGIS."""

import os
import subprocess
from pathlib import Path

import pytest

PYTHON = os.environ.get("CFGEO_QGIS_PYTHON", "/usr/bin/python3")


def require_qgis():
    find = "import importlib.util, sys; sys.exit(importlib.util.find_spec('qgis') is None)"
    if not Path(PYTHON).exists() or subprocess.run([PYTHON, "-c", find], check=False).returncode:
        reason = f"QGIS is not installed for {PYTHON} (apt-get install python3-qgis, or set CFGEO_QGIS_PYTHON)"
        (pytest.fail if os.environ.get("CFGEO_REQUIRE_TOOLS") == "1" else pytest.skip)(reason)


def run_in_qgis(script, arguments, home, **variables):
    """`home` is the working folder, and takes QGIS's settings."""
    require_qgis()
    environment = {"QT_QPA_PLATFORM": "offscreen", "HOME": str(home), "XDG_RUNTIME_DIR": str(home), "LANG": "C.UTF-8"}
    environment["PATH"] = os.pathsep.join([str(Path(PYTHON).parent), os.environ["PATH"]])
    subprocess.run(
        [PYTHON, script, *arguments], cwd=home, env=os.environ | environment | variables, check=True, timeout=900
    )
