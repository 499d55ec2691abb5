"""What a command prints: text for people, facts for scripts, and messages in the shell's terms."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from cfgeo._model import Model

_KEYWORDS = "covariates|mask|like|layers|breaks|exceed|level|family|link|power|weights|method|kernel|decay|seed|threads"


class Result(NamedTuple):
    text: str
    facts: dict[str, Any]


def describe_model(model: Model) -> Result:
    from cfgeo._report.summary import measures_of_fit

    measures = measures_of_fit(model)
    facts = {
        "formula": model.formula,
        "family": model.family,
        "link": model.link,
        "method": model._fit.options.method,
        "crs": model.crs.to_string(),
        "rows_used": int(model._used.sum()),
        "rows_dropped": int((~model._used).sum()),
        **{name: ours for name, (_, ours) in measures.items()},
        "glm": {name: glm for name, (glm, _) in measures.items()},
        "default_break": model.default_break,
        "coefficients": model.coefficients.to_dict("index"),
        "scales": model.scales.to_dict("records"),
    }
    return Result(str(model.summary()), _strict(facts))


def with_files(result: Result, files: Sequence[Path]) -> Result:
    lines = [result.text, ""] if result.text else []
    lines += [f"Wrote {file}" for file in files if file.suffix != ".qml"]
    lines += [f"Open {file} in QGIS." for file in files if file.suffix == ".qgs"]
    return Result("\n".join(lines).rstrip(), result.facts | {"files": [str(file) for file in files]})


def shell_wording(message: str) -> str:
    """A message on one line, with Python's keywords turned into options.

    >>> shell_wording("Name them with cfgeo.read(..., x=COLUMN, y=COLUMN), and give cell_size.")
    'Name them with --x COLUMN --y COLUMN, and give --cell-size.'
    """
    message = re.sub(r"cfgeo\.read\(\.\.\.(, .*?)\)", lambda call: re.sub(r", (\w+)=", r" --\1 ", call[1]), message)
    message = re.sub(r"covariates=\{'(.*?)': \(source, '(.*?)'\)\}", r'--covariates "\1=FILE#\2"', message)
    message = re.sub(r"covariates=\{'(.*?)': \.\.\.\}", r'--covariates "\1=..."', message)
    message = re.sub(r"layers=\[(.*?)\]", lambda names: "--layers " + re.sub("[',]", "", names[1]), message)
    message = re.sub(rf"(?<![-\w\"])({_KEYWORDS})=(?=[.,;:]?(\s|$))", r"--\1", message)
    message = re.sub(rf"(?<![-\w\"])({_KEYWORDS})=", r"--\1 ", message)
    message = re.sub(r"(?<!\S)crs=(?=[.,;: ])", "--model-crs or --grid-crs", message)
    message = re.sub(r"\bcell_size\b", "--cell-size", message).replace("a GeoDataFrame", "a vector file")
    return " ".join(message.split())


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
