"""Whether the penalised terms in a model file are those that its formula asks for."""

from typing import Any

import numpy as np

from cfgeo._core.changes import is_in_time
from cfgeo._core.types import SITE, Estimate, Problem, slope_input


def check_terms(problem: Problem, estimate: Estimate) -> None:
    """Raise `ValueError` unless the fitted terms match the requests and their inputs, which kernels index by."""
    terms: dict[str, Any] = {term.name: term for term in estimate.terms if term.name != SITE}
    requests = {request.name: request for request in problem.terms if request.kind != "curve"}
    sized = {size.name for size in estimate.sizes}
    if (
        {name: term.kind for name, term in terms.items()} != {name: asked.kind for name, asked in requests.items()}
        or any(request.name not in sized for request in problem.terms)
        or not all(np.isfinite(values).all() for values in problem.inputs.values())
    ):
        raise ValueError("the fitted terms are not those of the formula")
    for name, term in terms.items():
        if is_in_time(term):  # it is read at any time, and checks its own arrays
            continue
        if term.kind == "slope":
            matches = (term.column,) == requests[name].columns and term.label == requests[name].label
        else:
            has_slope = slope_input(name) in problem.inputs
            matches = problem.inputs[name].max() + 1 == len(term.values) and has_slope == bool(term.slope_size)
        if not matches:
            raise ValueError("a fitted term does not belong to the training rows")
