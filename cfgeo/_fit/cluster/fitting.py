"""From a dask-geopandas frame to a fitted state that keeps no table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from cfgeo._core import engine
from cfgeo._core.crossfit.blocks.block import Block
from cfgeo._core.crossfit.blocks.fitting import fit_blocks
from cfgeo._core.crossfit.blocks.survey import Survey
from cfgeo._core.crossfit.settling import DECAY
from cfgeo._core.families import Family
from cfgeo._core.families.links import LINKS
from cfgeo._core.types import Options
from cfgeo._fit import screening
from cfgeo._fit.cluster import sampling
from cfgeo._fit.cluster.reading import Reader, Tally
from cfgeo._fit.cluster.shuffling import into_blocks
from cfgeo._fit.digest import Digest
from cfgeo._fit.fitted import Fitted, loneliest_error
from cfgeo._fit.fitting import reporting
from cfgeo._fit.training import refuse_misplaced_trials
from cfgeo._formula import Formula, columns
from cfgeo._geo.coordinates import crs_of
from cfgeo.errors import InputError, warn


@dataclass(frozen=True)
class _Responses:
    """What a digest needs of the responses of one block."""

    least: float  # rate
    greatest: float
    total: float
    exposure: float
    saturated_loglik: float  # NaN if the family has none

    @classmethod
    def of(cls, family: Family, has_offset: bool, block: Block) -> Self:
        own = block.own
        y = own.y if own.family.name == family.name else LINKS[family.link_name].inverse(own.y)  # a stand-in's
        with np.errstate(all="ignore"):  # an offset that was not logged overflows
            exposure = np.exp(own.offset) if has_offset and family.link_name == "log" else np.ones(len(y))
            rate = y / exposure
        prior = np.ones(len(y)) if family.is_proportion else own.weights
        by_row = family.saturated_loglik(y, own.weights / prior)
        saturated = np.nan if by_row is None else float(prior @ by_row)
        return cls(rate.min(), rate.max(), float(own.weights @ y), float(own.weights @ exposure), saturated)


def refuse_unsupported(
    parsed: Formula, family: Family, options: Options, weights: Any, given: Mapping[str, Any]
) -> None:
    """`given` holds the other arguments of `fit` that must be None, by name."""
    asked = {f"{name}=": value is not None for name, value in given.items()} | {
        f"the {family.name} family": bool(family.parts),
        "groups, curves or varying slopes": bool(parsed.groups or parsed.curves or parsed.slopes),
        f"method={options.method!r}": options.method != "crossfit",
        f"a decay other than {DECAY}": options.decay != DECAY,
        "weights that are not a column's name": not isinstance(weights, str | None),
    }
    if refused := [what for what, is_asked in asked.items() if is_asked]:
        raise InputError(f"A fit on Dask does not take {refused[0]}. Do without, or fit data.compute() in memory.")


def fit_partitions(
    frame: Any,
    parsed: Formula,
    family: Family,
    weights: str | None,
    crs: Any,
    options: Options,
    progress: bool | None,
    client: Any,
) -> Fitted:
    """The frame is read twice, besides being counted."""
    refuse_misplaced_trials(parsed, family)
    reader = Reader(parsed, family, weights)
    frame = _wanted_columns(frame, reader.columns)
    with reporting(options, progress) as report:
        formula, metric = sampling.learn(client, frame, reader, crs, options.seed)
        read = partial(reader.to_solve, formula, metric)
        blocks, division, tally = into_blocks(client, frame, read, metric.name, options.seed)
        try:
            survey = Survey.together(blocks.ask(Survey.of))
            screening.require_full_rank(survey.triangle, formula.term_names, survey.design_range)
            _warn_of_left_out(tally)
            result = fit_blocks(blocks, survey, division, options, formula.term_names, report)
            fit = result.fit
            if family.stand_in(np.ones(1)):  # whether it has one does not depend on the responses
                fit = engine.as_own(fit, family, np.array([survey.weight / survey.count]))
            responses = blocks.ask(partial(_Responses.of, fit.estimate.family, formula.has_offset))
        finally:
            blocks.release()
    engine.warn_if_unfinished(fit.estimate.unfinished)
    saturated = sum(own.saturated_loglik for own in responses)
    digest = Digest(
        rows=survey.count,
        bounds=survey.bounds,
        footprint=result.footprint,
        response_range=np.array([min(own.least for own in responses), max(own.greatest for own in responses)]),
        usual_error=loneliest_error(result.errors, fit.site_variance),
        overall_rate=float(sum(own.total for own in responses) / sum(own.exposure for own in responses)),
        saturated_loglik=None if np.isnan(saturated) or (parsed.has_trials and weights) else float(saturated),
    )
    left_out = dict(sorted(tally.left_out.items()))
    return Fitted.without_table(fit, replace(formula, ranges=tally.ranges), digest, left_out, metric, weights)


def _wanted_columns(frame: Any, names: list[str]) -> Any:
    """So that a columnar file is read no further."""
    if not hasattr(frame, "spatial_partitions"):
        raise InputError("The Dask frame has no geometry. Make it with dask_geopandas, such as by its read_parquet.")
    crs_of(frame)
    columns.require(pd.DataFrame(columns=frame.columns), names)
    return frame[list(dict.fromkeys([*names, frame.geometry.name]))]


def _warn_of_left_out(tally: Tally) -> None:
    if count := tally.left_out.total():
        reasons = "; ".join(f"{rows:,} with {reason}" for reason, rows in sorted(tally.left_out.items()))
        warn(f"{count:,} of {count + tally.used:,} rows were left out of the fit: {reasons}.")
