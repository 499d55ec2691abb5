"""A finished fit, and its plain-data form for model files."""

from dataclasses import asdict, dataclass, fields, replace
from types import ModuleType
from typing import Any, Self, cast

import numpy as np

from cfgeo._core.families import SUPPORTS, Family, Link, Noise, saved_family
from cfgeo._core.methods import get_method
from cfgeo._core.moments import averaged_link
from cfgeo._core.observation import ObservationModel
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import CHANGING, SITE, Estimate, Glm, Options, ScaleTable, State, TermSize
from cfgeo._core.weights import MEANINGS


@dataclass(frozen=True)
class Fit:
    """A method's estimate beside the plain GLM.

    The three deviances are in-sample, and share one family (so one `alpha`, for the negative binomial).
    """

    options: Options  # with the kernel and the decay resolved
    estimate: Estimate
    glm: Glm
    deviance: float
    glm_deviance: float
    null_deviance: float
    support: str  # of the responses; one of `SUPPORTS`
    is_smooth: bool = False  # see `smooth`

    @property
    def pseudo_r2(self) -> float:
        return 1 - self.deviance / self.null_deviance

    @property
    def glm_pseudo_r2(self) -> float:
        return 1 - self.glm_deviance / self.null_deviance

    @property
    def loss(self) -> float:
        """The mean deviance of rows that the fit had not seen."""
        losses = self.estimate.scales.loss
        return float(losses[-1]) if len(losses) else self.estimate.glm_loss

    @property
    def observations(self) -> ObservationModel:
        """How new observations vary about their mean."""
        weighted = self.estimate.weighting in ("", "exposures")
        return ObservationModel(self.estimate.family, self.estimate.noise, self.support, weighted)

    @property
    def converged(self) -> bool:
        return not self.estimate.unfinished

    @property
    def site_variance(self) -> float:
        """Of the site effects; 0 if the model has none."""
        return sum(term.variance for term in self.estimate.terms if term.name == SITE)

    @property
    def has_site_effects(self) -> bool:
        return self.site_variance > 0

    @property
    def in_time(self) -> bool:
        return any(term.kind == CHANGING.kind for term in self.estimate.terms)

    @property
    def left_out_variance(self) -> float:
        return self.site_variance if self.is_smooth else 0.0

    @property
    def mean_link(self) -> Link:
        """From the linear predictor to the mean response, which is averaged over any site effects that are left out."""
        return averaged_link(self.estimate.family.link, self.left_out_variance)

    def smooth(self) -> Self:
        """The fit whose predictions leave out the site effects."""
        terms = (cast(Any, term).leave_out() if term.name == SITE else term for term in self.estimate.terms)
        return replace(self, estimate=replace(self.estimate, terms=tuple(terms)), is_smooth=True)

    @property
    def default_break(self) -> float:
        """A round bandwidth, in metres, between the two accepted scales that best halve the field's variance."""
        table = self.estimate.scales
        bandwidth = table.bandwidth[table.accepted]
        variance = table.sd[table.accepted] ** 2
        if len(bandwidth) < 2:
            return float(f"{np.exp(np.log(table.bandwidth).mean()):.2g}") if len(table.bandwidth) else 1.0
        last = int(np.abs(np.cumsum(variance)[:-1] - variance.sum() / 2).argmin())
        coarse, fine = bandwidth[last : last + 2]
        rounded = (float(f"{np.sqrt(coarse * fine):.{digits}g}") for digits in range(1, 18))
        return next((value for value in rounded if fine < value <= coarse), float(coarse))

    def to_state(self) -> State:
        estimate = _members(self.estimate) | {
            "family": _family_state(self.estimate.family),
            "noise": asdict(self.estimate.noise),
            "field": self.estimate.field.to_state(),
            "scales": _members(self.estimate.scales),
            "terms": [{"kind": term.kind} | term.to_state() for term in self.estimate.terms],
            "sizes": [asdict(size) for size in self.estimate.sizes],
        }
        glm = _members(self.glm) | {"family": _family_state(self.glm.family)}
        del glm["converged"]  # the estimate has that
        own = {name: value for name, value in _members(self).items() if name != "is_smooth"}
        return own | {"options": asdict(self.options), "estimate": estimate, "glm": glm}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a fit. Raises `ValueError` for anything that `to_state` could not have written."""
        try:
            options = _options(state["options"])
            estimate = _estimate(state["estimate"], get_method(options.method))
            glm = _glm(state["glm"], len(estimate.beta))
            if state["support"] not in SUPPORTS:
                raise ValueError("unknown kind of response")
            deviance = number_in(state, "deviance")
            glm_deviance = number_in(state, "glm_deviance")
            null_deviance = number_in(state, "null_deviance", positive=True)
            return cls(options, estimate, glm, deviance, glm_deviance, null_deviance, state["support"])
        except (KeyError, TypeError, AttributeError, IndexError, OverflowError) as error:
            raise ValueError(f"the fit is incomplete ({error!r})") from error


def _members(instance: Any) -> State:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def _options(state: State) -> Options:
    decay = number_in(state, "decay", positive=True)
    seed = int(state["seed"])
    switches = (bool(state.get(name, False)) for name in ("anisotropy", "regional"))
    threads = None  # they belong to the machine
    return Options(str(state["method"]), str(state["kernel"]), decay, seed, threads, *switches)


def _family_state(family: Family) -> State:
    return {"name": family.key, "link_name": family.link_name} | family.parameters


def _family(state: State) -> Family:
    family = saved_family(state["name"], state["link_name"])
    return replace(family, **{name: number_in(state, name) for name in family.parameters})  # type: ignore[arg-type]


def _glm(state: State, terms: int) -> Glm:
    beta = array_in(state, "beta", (terms,))
    cov = array_in(state, "cov", (terms, terms))
    return Glm(_family(state["family"]), beta, cov, number_in(state, "deviance"), number_in(state, "dispersion"))


def _estimate(state: State, method: ModuleType) -> Estimate:
    beta = array_in(state, "beta", (None,))
    oof_link = array_in(state, "oof_link", (None,), finite=False)
    weighting = state.get("weighting", "")
    if not isinstance(weighting, str) or weighting not in MEANINGS:
        raise ValueError("unknown kind of weights")
    noise = Noise(number_in(state["noise"], "dispersion", positive=True), number_in(state["noise"], "nugget"))
    if noise.nugget < 0:
        raise ValueError("the nugget is negative")
    return Estimate(
        family=_family(state["family"]),
        beta=beta,
        cov=array_in(state, "cov", (len(beta), len(beta))),
        noise=noise,
        field=method.FIELD.from_state(state["field"]),
        scales=_scales(state["scales"]),
        glm_loss=number_in(state, "glm_loss"),
        oof_link=oof_link,
        oof_sd=array_in(state, "oof_sd", oof_link.shape, finite=False),
        working_weight=array_in(state, "working_weight", oof_link.shape),
        terms=tuple(method.KINDS[term["kind"]].from_state(term) for term in state.get("terms", ())),
        df=None if state.get("df") is None else array_in(state, "df", beta.shape, positive=True),
        plug_in=bool(
            state.get("plug_in", method.__name__.endswith("holdout") or not np.any(state["scales"]["accepted"]))
        ),
        sizes=tuple(TermSize(str(s["name"]), number_in(s, "sd"), number_in(s, "edf")) for s in state.get("sizes", ())),
        weighting=weighting,
        unfinished=tuple(map(str, state.get("unfinished", ()))),
    )


def _scales(state: State) -> ScaleTable:
    bandwidth = array_in(state, "bandwidth", (None,), positive=True)
    knots, accepted, sd, loss = (array_in(state, key, bandwidth.shape) for key in ("knots", "accepted", "sd", "loss"))
    return ScaleTable(bandwidth, knots.astype(np.int64), accepted.astype(bool), sd, loss)
