"""Print each dependency of pyproject.toml pinned to its lower bound, as a requirements file for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
for requirement in project["dependencies"]:
    if not (found := re.match(r"([\w.-]+)[^;]*>=\s*([\w.]+)", requirement)):
        raise SystemExit(f"{requirement} has no lower bound in pyproject.toml")
    print(f"{found[1]}=={found[2]}")
