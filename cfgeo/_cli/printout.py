"""What a command prints: text for people, and facts for scripts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from cfgeo._model import Model


class Printout(NamedTuple):
    text: str
    facts: dict[str, Any]


def describe_model(model: Model) -> Printout:
    from cfgeo._model import fitted_of

    fitted = fitted_of(model)
    facts = {
        "formula": model.formula,
        "family": model.family,
        "link": model.link,
        "method": fitted.fit.options.method,
        "crs": model.crs.to_string(),
        "rows_used": int(fitted.used.sum()),
        "rows_dropped": int((~fitted.used).sum()),
    }
    if parts := {name: describe_model(part).facts for name, part in model.parts.items()}:
        facts |= {"default_break": model.default_break, "parts": parts}
    else:
        facts |= _estimates(model)
    return Printout(str(model.summary()), strict(facts))


def _estimates(model: Model) -> dict[str, Any]:
    from cfgeo._model import fitted_of
    from cfgeo._report.measures import measures_of_fit

    fitted = fitted_of(model)
    measures = measures_of_fit(fitted)
    return {
        **{name: fitted.family.parameters[name] for name in fitted.family.estimated},
        **{name: ours for name, (_, ours) in measures.items()},
        "glm": {name: glm for name, (glm, _) in measures.items()},
        "default_break": model.default_break,
        "coefficients": model.coefficients.to_dict("index"),
        "variances": model.variances.to_dict("index"),
        "scales": model.scales.to_dict("records"),
    }


def with_files(result: Printout, files: Sequence[Path]) -> Printout:
    lines = [result.text, ""] if result.text else []
    lines += [f"Wrote {file}" for file in files if file.suffix != ".qml"]
    lines += [f"Open {file} in QGIS." for file in files if file.suffix == ".qgs"]
    return Printout("\n".join(lines).rstrip(), result.facts | {"files": [str(file) for file in files]})


def strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
