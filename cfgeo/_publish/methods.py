"""A paragraph that says how a model was fitted, with the versions and what to cite."""

import platform
from importlib.metadata import version

from cfgeo._fit.fitted import Fitted
from cfgeo._io.write.captions import kilometres
from cfgeo._report.tables import scale_table
from cfgeo._version import __version__

REFERENCES = (
    "Murakami, D., Comber, A., Yoshida, T., Tsutsumida, N., Brunsdon, C. and Nakaya, T. (2026). Coarse-to-fine "
    "spatial GLMM for scalable prediction and multiscale analysis. arXiv:2605.01157.",
    f"The cfgeo developers. cfgeo: coarse-to-fine spatial GLMMs for Python, version {__version__}.",
)

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "geopandas", "pyproj")  # those that the numbers depend on
_TERMS = {
    "groups": "A term with a bar stands for independent normal effects of groups.",
    "curves": "Each s() was a penalised spline, whose smoothness was estimated.",
    "slopes": "Each svc() was a slope that varied over space, with a multiscale field of its own.",
}
_ESTIMATION = {
    "crossfit": "The scales were estimated jointly, with a variance for each by approximate restricted likelihood; "
    "this is cfgeo's default method, which departs from the published algorithm. Intervals come from a normal "
    "approximation to the posterior on the link scale, given the variances.",
    "holdout": "The scales were added from coarse to fine and kept if they lowered the loss on held-out sites, as in "
    "the published algorithm.",
}


def methods_paragraph(fitted: Fitted) -> str:
    """It says only what the fitted state shows."""
    options = fitted.fit.options
    sentences = [
        f"We modelled {fitted.formula.response_name} in {fitted.used.sum():,} rows with a coarse-to-fine spatial "
        f"generalised linear mixed model (Murakami et al., 2026), using cfgeo {__version__}."
    ]
    if fitted.parts:
        sentences.append("It was a hurdle model, whose mean is the chance of a positive response times its amount.")
    for name, part in (fitted.parts or {"model": fitted}).items():
        sentences += _of_part(name, part)
    if fitted.zones is not None:
        sentences.append(
            f"Each row was modelled as the {'total' if fitted.family.is_count else 'mean'} of the fine units in its "
            f"zone, of which there were {len(fitted.zones.support.units.xy):,} in all. The field and the covariates "
            "acted on those units."
        )
    sentences += [
        _ESTIMATION[options.method],
        f"Distances were measured in {fitted.crs.name}, and the random seed was {options.seed}.",
    ]
    if not fitted.fit.converged:
        sentences.append("The fit did not converge.")
    return " ".join(sentences)


def versions() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    return f"This page was made with cfgeo {__version__} on Python {platform.python_version()}, with {libraries}."


def _of_part(name: str, fitted: Fitted) -> list[str]:
    family = fitted.family
    formula = " ".join(fitted.formula.parsed.text.split())
    sentences = [f"The {name} had the formula {formula}, the {family.name} family and the {family.link_name} link."]
    scales = scale_table(fitted).query("accepted")["bandwidth"]
    if len(scales) > 1:
        span = f"from {kilometres(scales.max())} to {kilometres(scales.min())} km"
        sentences.append(f"Its spatial field was a sum of {len(scales)} scales, with bandwidths {span}.")
    elif len(scales):
        sentences.append(f"Its spatial field had one scale, with a bandwidth of {kilometres(scales.item())} km.")
    else:
        fate = "left out" if fitted.fit.estimate.plug_in else "shrunk towards 0"
        sentences.append(f"The data gave no clear evidence of a spatial field, which was {fate}.")
    sentences += [text for kind, text in _TERMS.items() if getattr(fitted.formula.parsed, kind)]
    if fitted.time is not None:
        sentences.append(
            f"In time ({fitted.time.column}), it had a persistent field, a trend common to all places and a changing "
            "field."
        )
    if fitted.fit.has_site_effects:
        sentences.append("Each site also had an independent effect of its own.")
    return sentences
