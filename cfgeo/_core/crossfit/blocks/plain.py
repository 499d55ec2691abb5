"""The GLMs without a field, from sums over the blocks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.blocks.block import Block, Blocks
from cfgeo._core.crossfit.blocks.survey import Survey
from cfgeo._core.families import Family
from cfgeo._core.glm import Equations, fit_glm, maximise, normal_equations
from cfgeo._core.separation import UNBOUNDED
from cfgeo._core.threads import SERIAL
from cfgeo._core.types import Glm, Problem
from cfgeo.errors import InputError, some


def whole_glm(blocks: Blocks, count: int, family: Family, start: Array, is_null: bool = False) -> Glm:
    """The family's own parameters stay as they are. The null model has an intercept alone."""

    def equations(beta: Array) -> Equations:
        parts = blocks.ask(partial(_equations, family, beta, is_null))
        information, score, deviance, pearson = (np.sum(sums, axis=0) for sums in zip(*parts, strict=True))
        return information, score, float(deviance), float(pearson)

    return maximise(equations, start, family, count)


def whole_null_deviance(blocks: Blocks, count: int, family: Family, pilot: Problem) -> float:
    start = fit_glm(_null(replace(pilot, family=family))).beta
    return whole_glm(blocks, count, family, start, is_null=True).deviance


def refuse_separation(glm: Glm, survey: Survey, names: Sequence[str]) -> None:
    unbounded = np.sqrt(np.diag(glm.cov)) * np.ptp(survey.design_range, axis=0) > UNBOUNDED
    if unbounded.any() and glm.family.has_zeros and not glm.family.is_linear:
        raise InputError(
            f"Separation: the data put no bound on the coefficient of {some(list(compress(names, unbounded)))}, and a "
            "fit on Dask cannot hold it. Merge rare categories, leave out the rows that it picks, or remove a "
            "covariate that gives the response away."
        )


def _equations(family: Family, beta: Array, is_null: bool, block: Block) -> Equations:
    own = replace(block.own, family=family)
    return normal_equations(_null(own) if is_null else own, beta, SERIAL)


def _null(problem: Problem) -> Problem:
    return replace(problem, design=np.ones((len(problem.y), 1)))
