"""`cfgeo.fit`."""

import os
from dataclasses import replace
from typing import Any, Literal

from geopandas import GeoDataFrame
from numpy.typing import ArrayLike

from cfgeo._core import engine
from cfgeo._core.families import get_family
from cfgeo._core.methods import only_by_default
from cfgeo._core.types import Options
from cfgeo._fit.fitting import fit_table
from cfgeo._fit.inputs import with_training_covariates
from cfgeo._fit.opening import opened
from cfgeo._fit.training import prior_weights
from cfgeo._formula import columns, parse
from cfgeo._formula.hurdle import with_presence
from cfgeo._geo.crs import choose_crs
from cfgeo._io.read.contradictions import warn_if_contradicted
from cfgeo._model import Model
from cfgeo._predict.cluster import choose_client
from cfgeo._time.axis import TimeAxis
from cfgeo.errors import InputError, option


def fit(
    data: GeoDataFrame | str | os.PathLike[str],
    formula: str,
    family: str = "gaussian",
    *,
    link: str | None = None,
    power: float | Literal["estimate"] | None = None,
    presence: str | None = None,
    time: str | None = None,
    weights: str | ArrayLike | None = None,
    covariates: Any = None,
    support: Any = None,
    layer: str | None = None,
    crs: Any = None,
    method: str = "crossfit",
    kernel: str | None = None,
    decay: float | None = None,
    anisotropy: bool = True,
    regional: bool = True,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Model:
    """Fit a GLM plus a spatial field that is built up from coarse scales to fine ones.

    The response `y` of a row at the site `s` follows `family`, with the link `g` and the mean given by

        g(E[y]) = x'beta + offset + z_1(s) + ... + z_R(s)
        z_r(s)  = sum over knots c of k_r(s, c) gamma_rc,    gamma_rc ~ N(0, tau_r^2)

    The formula gives the covariates `x` and the offset. Each scale `z_r` blends the values `gamma` at its knots with
    a kernel `k_r`, whose bandwidth is `decay` times that of the scale before. The coefficients `beta`, the number of
    scales and their variances `tau_r^2` are estimated from the data. Where counts, trials or repeated rows show it,
    each site also has a lasting effect of its own. The formula may add groups, `(1 | g)`, curves, `s(x)`, and slopes
    that vary over space, `svc(x)`.

    Rows with a missing value or geometry are left out with a warning, and counted in `Model.summary()`.

    Args:
        data: Points, lines or polygons in any CRS, or the path of a vector file or table. It is never modified.
            A dask-geopandas frame is fitted on a cluster, in blocks; see `client`.
        formula: In R style, such as `"cases ~ log(income) + factor(use) + offset(log(pop))"`.
        family: `"gaussian"`, `"poisson"`, `"binomial"`, `"negbin"`, `"gamma"`, `"lognormal"`, `"tweedie"`,
            `"quasipoisson"` or `"quasibinomial"`. For many zeros, a presence times a positive amount, each with its own
            field: `"hurdle_gamma"`, `"hurdle_lognormal"`, `"hurdle_poisson"` or `"hurdle_negbin"`. The amounts of the
            last two are `"truncated_poisson"` and `"truncated_negbin"`.
        link: The family's usual link by default. Binomial families also take `"probit"` and `"cloglog"`, and the
            Gaussian takes `"log"`.
        power: The Tweedie variance power, between 1 and 2, or `"estimate"`; 1.5 by default.
        presence: The formula of a hurdle's presence, such as `"~ depth"`. By default it has the terms of `formula`,
            without any offset: that scales the amount alone.
        time: The column that holds each row's time: numbers, dates with or without a zone, pandas periods, or text
            such as `2020-01-31`. The model then has a persistent field, a trend common to all places, and a changing
            field. In the formula, dates count in days from 1970 and periods in periods, so `s(date, period=365.25)`
            is a season.
        weights: A column name or one prior weight per row. For a binomial proportion, the number of trials. For
            counts and 0/1 responses, survey or background weights may have any scale.
        covariates: Where to sample columns from: a multiband raster, or a dict from column name to a raster, a
            GeoDataFrame or a constant.
        support: The fine units, if each row is a zone whose response is their total or, for the Gaussian and the
            binomial, their weighted mean: a GeoDataFrame or a file of polygons or points, a raster whose grid to use,
            or a cell size in metres. The field and the covariates then act on the units. Variables and `weights`
            come from the units or `covariates` first, and else from the zone. See `Model.downscale`.
        layer: The layer to read, if `data` is a file that has several.
        crs: The CRS in metres to work in. By default one is chosen that distorts distances little.
        method: `"crossfit"`, or `"holdout"` for the algorithm as published.
        kernel: `"exponential"` or `"gaussian"`. By default, the method's own.
        decay: The ratio of successive bandwidths. By default, the method's own.
        anisotropy: Whether the field may be stretched along a direction, if the data clearly show one.
        regional: Whether the field may be rougher in some regions than in others, if the data clearly show that.
            The field of `method="holdout"` is neither.
        seed: The same seed gives the same model with any number of threads.
        threads: The number of threads; by default, one per core.
        progress: Whether to show a progress bar; by default, only on long work.
        client: The `distributed.Client` on which to fit a dask-geopandas frame; by default, the open one. Such a fit
            takes the field, linear terms, offsets and a column of `weights`, and is never `regional`.

    Returns:
        The fitted `Model`, which keeps a copy of the table, unless that is a Dask frame.

    Raises:
        InputError: If an argument or the formula is invalid; if the data cannot be read, or lack a CRS or a column; if
            a response is impossible in the family; if the times cannot be read, or can be read in two ways; or if there
            is nothing to estimate, as with too few rows or sites, one time only, collinear terms, complete
            separation, or a hurdle without zeros or with fewer than ten positive rows.

    References:
        Murakami, D., Comber, A., Yoshida, T., Tsutsumida, N., Brunsdon, C. and Nakaya, T. (2026). Coarse-to-fine
        spatial GLMM for scalable prediction and multiscale analysis. arXiv:2605.01157.

    Examples:
        >>> import cfgeo
        >>> city = cfgeo.datasets.load("city")
        >>> model = cfgeo.fit(city, "cases ~ pop + com", family="poisson")
        >>> list(model.coefficients.index)
        ['Intercept', 'pop', 'com']
    """
    parsed = parse(formula)
    distribution = get_family(family, link, power)
    options = engine.resolve(Options(method, kernel, decay, seed, threads, anisotropy, regional))
    engine.check_family(distribution, options)
    if distribution.parts:
        parsed = with_presence(parsed, presence)
    elif presence is not None:
        raise InputError(option("presence") + " belongs to the hurdle families. Remove it, or change the family.")
    if time is not None and options.method == "holdout":
        raise only_by_default("A fit in time")
    weights_column = weights if isinstance(weights, str) else None
    named = [name for name in (weights_column, time) if isinstance(name, str)]
    if (client := _on_cluster(data, client)) is not None:
        from cfgeo._fit.cluster.fitting import fit_partitions, refuse_unsupported

        others = {"time": time, "support": support, "covariates": covariates, "layer": layer}
        refuse_unsupported(parsed, distribution, options, weights, others)
        return Model(fit_partitions(data, parsed, distribution, weights_column, crs, options, progress, client))
    with opened(data, parsed.all_variables + named, layer) as table:
        metric = choose_crs(table.geometry, crs)
        warn_if_contradicted(table)
        # The model keeps its own copy. Where it can, it makes that after the fit, whose arrays need the room.
        copies_first = support is not None or bool(distribution.parts)
        table = table.copy(deep=copies_first)
        axis = None
        if time is not None:
            axis, table = TimeAxis.learn(table, time)
        if support is not None:
            from cfgeo._fit.areas.fitting import fit_with_support
            from cfgeo._surface import Surface, values_of

            units = values_of(support).grid if isinstance(support, Surface) else support
            arguments = (parsed, distribution, weights, metric, axis, options, progress)
            return Model(fit_with_support(table, units, covariates, *arguments))
        table = with_training_covariates(table, covariates, parsed)
        cure = "" if covariates is None else "Nor does " + option("covariates") + " supply it."
        columns.require(table, parsed.all_variables, cure)
        prior = prior_weights(table, weights)
        fitted = fit_table(table, parsed, distribution, prior, weights_column, metric, options, progress, time=axis)
        return Model(fitted if copies_first else replace(fitted, data=fitted.data.copy()))


def _on_cluster(data: Any, client: Any) -> Any:
    """The client to fit `data` on; None if they are in memory."""
    if not hasattr(data, "map_partitions"):
        if client is not None and client is not False:
            raise InputError("client= is for a dask-geopandas frame, and this table is in memory. Leave it out.")
        return None
    if (chosen := choose_client(client)) is None:
        raise InputError("A Dask frame is fitted on a cluster. Pass a distributed.Client, or fit data.compute().")
    return chosen
