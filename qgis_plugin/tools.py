"""The tools: their parameters, and the `cfgeo` commands that those stand for."""

from __future__ import annotations

import os

from qgis.core import (
    QgsProcessing,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingOutputFile,
    QgsProcessingOutputHtml,
    QgsProcessingOutputVectorLayer,
)
from qgis.core import QgsProcessingParameterBoolean as Switch
from qgis.core import QgsProcessingParameterEnum as Choice
from qgis.core import QgsProcessingParameterFeatureSource as Features
from qgis.core import QgsProcessingParameterField as Field
from qgis.core import QgsProcessingParameterFile as File
from qgis.core import QgsProcessingParameterFileDestination as Destination
from qgis.core import QgsProcessingParameterMultipleLayers as Layers
from qgis.core import QgsProcessingParameterRasterLayer as Raster
from qgis.core import QgsProcessingParameterString as Text

from . import results
from .formulas import formula_of
from .tool import PROJECT, Tool, Values

_POLYGONS = [QgsProcessing.TypeVectorPolygon]
_POINTS = [QgsProcessing.TypeVectorPoint]
_ANY_SHAPES = [QgsProcessing.TypeVectorAnyGeometry]
_CELL_SIZE = "Cell size (metres)"
# A saved model or script holds a position in this list, so new families go at its end.
_FAMILIES = {
    "poisson": "counts",
    "negbin": "counts with extra noise",
    "binomial": "yes or no, or successes out of trials",
    "gaussian": "measurements",
    "lognormal": "positive, skewed measurements",
    "gamma": "positive amounts",
    "tweedie": "amounts with zeros",
    "hurdle_gamma": "presence, and a positive amount",
    "hurdle_lognormal": "presence, and a skewed amount",
    "hurdle_poisson": "presence, and a count",
    "hurdle_negbin": "presence, and a noisy count",
    "quasipoisson": "counts or rates, with any dispersion",
    "quasibinomial": "proportions, with any dispersion",
}
_OF_ZONES = ["poisson", "negbin", "binomial", "gaussian"]  # the families that can be downscaled; totals come first
_POPULATION = "population"  # the name of that raster in a formula
_TIMES_TIP = "Times with commas between them, FIRST..LAST for the fitted times in a range, last, or all."


def _add_rates(tool: Tool) -> None:
    tool.add_number(
        "PER", "Give rates per, such as 100000", "--per", tip="For cases per 100,000 people, say.", decimals=0
    )
    tip = "Each rate over the overall rate. The threshold is then a relative risk."
    tool.add(Switch("RELATIVE", "Map relative risk", False), "--relative", tip=tip)
    tip = "Adds a map of the probability that the rate, or else the mean, is above this."
    tool.add_number("EXCEED", "Threshold, to map the probability of exceeding", "--exceed", tip=tip)
    tool.add_number("LEVEL", "Probability of the intervals", "--level", 0.95, decimals=3, advanced=True)


def _add_model(tool: Tool) -> None:
    tip = "The file model.cfgeo in the folder that Fit wrote. This project's latest is filled in."
    tool.add(File("MODEL", "Model", defaultValue=results.latest_model(), fileFilter="cfgeo models (*.cfgeo)"), tip=tip)


def _add_rasters(tool: Tool, tip: str) -> None:
    tool.add(
        Layers("RASTERS", "Raster covariates", QgsProcessing.TypeRaster, optional=True), named="--covariates", tip=tip
    )


def _add_terms(tool: Tool, families: list[str], exposure: str, exposure_tip: str) -> None:
    """The parts of a formula, from the fields of INPUT."""
    tool.add(
        Field("RESPONSE", "Response, unless you type a formula", None, "INPUT", optional=True),
        tip="What was counted or measured.",
    )
    tool.add(
        Choice("FAMILY", "Family", [f"{name}: {_FAMILIES[name]}" for name in families], False, 0), named="--family"
    )
    tip = "A number gets a slope, and text an effect for each category."
    tool.add(Field("COVARIATES", "Covariates", None, "INPUT", allowMultiple=True, optional=True), tip=tip)
    tip = "Numbers whose effect is a smooth curve."
    tool.add(Field("CURVES", "Curved covariates", None, "INPUT", Field.Numeric, True, True), tip=tip, advanced=True)
    _add_rasters(tool, "Each is a covariate, under the name of its layer.")
    tool.add(Field("EXPOSURE", exposure, None, "INPUT", Field.Numeric, optional=True), tip=exposure_tip)
    tip = "Dates or numbers, for a model that changes over time."
    tool.add(Field("TIME", "Time", None, "INPUT", optional=True), "--time", tip=tip)
    tip = "Such as cases ~ s(income) + (1 | district) + offset(log(pop))"
    tool.add(Text("FORMULA", "Formula, in place of the response, covariates and exposure", optional=True), tip=tip)


def _model_arguments(values: Values, family: str, exposure: str, others: list[str]) -> list[str]:
    """INPUT, the formula, the family and the rasters. `others` are further covariates."""
    rasters = values.rasters("RASTERS")
    response = values.text("RESPONSE")
    lines = values.fields("COVARIATES") + others
    curves = values.fields("CURVES")
    formula = values.text("FORMULA").strip()
    if formula and (response or lines or curves or values.text("EXPOSURE")):
        raise QgsProcessingException("Type a formula or pick the response, covariates and exposure, but not both.")
    if not formula and not response:
        raise QgsProcessingException("Pick a response, or type a formula.")
    if not formula and exposure and family == "gaussian":
        raise QgsProcessingException("The gaussian family has no exposure. Choose a family of counts, or clear it.")
    trials = exposure if family.endswith("binomial") else ""
    table = values.features("INPUT")
    if not formula:
        new = [name for name in rasters if name not in (*lines, *curves, exposure)]
        if clash := [name for name in new if name in values.field_names("INPUT")]:
            raise QgsProcessingException(
                f"{clash[0]} is the name of both a field and a raster. Rename the raster; or pick the field too, to "
                "fit to the field and map from the raster."
            )
        formula = formula_of(response, [*lines, *new], curves, "" if trials else exposure, trials)
    return [table, formula, f"--family={family}", *_covariates(rasters), "--progress"]


def _covariates(sources: dict[str, str]) -> list[str]:
    return [f"--covariates={name}={source}" for name, source in sources.items()]


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _times(values: Values) -> list[str]:
    times = _items(values.text("TIMES"))
    if any(time.startswith("--") for time in times):
        raise QgsProcessingException(f"These are not times: {values.text('TIMES')}. {_TIMES_TIP}")
    return ["--time", *times] if times else []


class Fit(Tool):
    key = "fit"
    title = "Fit"
    about = (
        "Fits a regression with a spatial field to points or polygons, and maps the estimate, its uncertainty and the "
        "residuals. The log shows the coefficients, and any check that warns.\n"
        "Pick a response and its family. For counts, pick the population as the exposure.\n"
        "With a cell size you get a grid too. For points, its covariates must be rasters.\n"
        "The folder also gets model.cfgeo, which the other tools take."
    )

    def declare(self) -> None:
        self.add(Features("INPUT", "Layer", _ANY_SHAPES))
        tip = "The population, area or effort behind each count, as it is and not logged. For binomial, the trials."
        _add_terms(self, list(_FAMILIES), "Exposure or trials", tip)
        self.add_number("CELL_SIZE", _CELL_SIZE, "--cell-size", decimals=1, tip="For a grid as well as the features.")
        _add_rates(self)
        weights = Field("WEIGHTS", "Weights", None, "INPUT", Field.Numeric, optional=True)
        self.add(weights, "--weights", advanced=True)
        self.add_number("SEED", "Random seed", "--seed", 0, advanced=True)
        self.add(Switch("WRITE_REPORT", "Write a report", True), "--report")
        self.addOutput(QgsProcessingOutputFile("MODEL", "Model"))
        self.addOutput(QgsProcessingOutputVectorLayer("PREDICTIONS", "Predictions"))
        self.addOutput(QgsProcessingOutputHtml("REPORT", "Report"))

    def arguments(self, values: Values) -> list[str]:
        family = list(_FAMILIES)[values.choice("FAMILY")]
        exposure = values.text("EXPOSURE")
        arguments = ["fit", *_model_arguments(values, family, exposure, [])]
        has_counts = exposure and not family.endswith("binomial") and values.has_polygons("INPUT")
        if has_counts and values.text("CELL_SIZE"):  # so that a cell gets its share of a polygon's people, not all
            arguments.append(f"--summed={exposure}")
        return arguments

    def outputs(self, out: str, values: Values) -> dict[str, str]:
        files = {"MODEL": "model.cfgeo", "PREDICTIONS": "predictions.gpkg"}
        if values.is_on("WRITE_REPORT"):
            files["REPORT"] = "report.html"
        return {**super().outputs(out, values), **{name: os.path.join(out, file) for name, file in files.items()}}


class PredictGrid(Tool):
    key = "predict"
    title = "Predict on a grid"
    about = (
        "Maps a fitted model on square cells: the estimate, its uncertainty and the spatial field.\n"
        "A model of polygons takes its covariates from them. A model of points needs a raster or a constant for each; "
        "name each raster layer as its covariate is named."
    )

    def declare(self) -> None:
        _add_model(self)
        self.add_number("CELL_SIZE", _CELL_SIZE, "--cell-size", 500.0, decimals=1)
        _add_rasters(self, "Each layer must have the name of its covariate.")
        tip = "Such as effort=1, season=summer"
        self.add(Text("CONSTANTS", "Constant covariates", optional=True), tip=tip)
        tip = "An exposure such as a population, of which each cell should get its share by area."
        self.add(Text("SUMMED", "Covariate that is a count", optional=True), "--summed", tip=tip)
        tip = "By default, where the data are."
        self.add(Features("MASK", "Area to map", _POLYGONS, optional=True), named="--mask", tip=tip)
        self.add(Text("TIMES", "Times to map", optional=True), named="--time", tip=_TIMES_TIP)
        _add_rates(self)
        tip = "Such as field, field_sd, which need no covariates."
        self.add(Text("LAYERS", "Layers", optional=True), named="--layers", tip=tip, advanced=True)

    def arguments(self, values: Values) -> list[str]:
        constants = [[part.strip() for part in item.partition("=")[::2]] for item in _items(values.text("CONSTANTS"))]
        if not all(name and value for name, value in constants):
            raise QgsProcessingException("Write constant covariates as in: effort=1, season=summer")
        arguments = ["predict", values.path("MODEL"), *_covariates(values.rasters("RASTERS"))]
        arguments += [*_covariates(dict(constants)), *_times(values), "--progress"]
        if mask := values.features("MASK"):
            arguments.append(f"--mask={mask}")
        if layers := _items(values.text("LAYERS")):
            arguments += ["--layers", *(name.lstrip("-") for name in layers)]
        return arguments


class ZoneTotals(Tool):
    key = "aggregate"
    title = "Zone totals"
    about = (
        "Adds a fitted model's predictions up over zones, with intervals that allow for correlated errors, and beside "
        "them the observed totals.\n"
        "Choose a layer of zones, or type the name of a field of the fitted layer. With neither, the whole area is one "
        "zone."
    )

    def declare(self) -> None:
        _add_model(self)
        self.add(Features("ZONES", "Zones", _POLYGONS, optional=True))
        tip = "A zone for each value of this field: of the zones if you chose any, and else of the fitted layer."
        self.add(Text("BY", "Group by field", optional=True), "--by", tip=tip)
        self.add(Choice("STATISTIC", "Statistic", ["total", "mean"], False, 0), named="--statistic")
        self.add(Text("TIMES", "Times", optional=True), named="--time", tip=_TIMES_TIP)
        _add_rates(self)

    def arguments(self, values: Values) -> list[str]:
        zones = values.features("ZONES")
        statistic = ("total", "mean")[values.choice("STATISTIC")]
        files = [values.path("MODEL"), *([zones] if zones else [])]
        return ["aggregate", *files, f"--statistic={statistic}", *_times(values), "--progress"]


class Downscale(Tool):
    key = "downscale"
    title = "Downscale"
    about = (
        "Turns totals by district into a fine map. The field and the covariates act on fine units, and the model sees "
        "their sum in each zone. You get the risk with its uncertainty, and counts that add up to each observed total."
        "\nThe units are square cells, with a raster of head counts as their population; or the features of a layer, "
        "with a field of head counts. In a typed formula, that raster is called population.\n"
        "Zones cannot show a pattern finer than themselves, unless a covariate does."
    )

    def declare(self) -> None:
        self.add(Features("INPUT", "Zones", _POLYGONS))
        _add_terms(self, _OF_ZONES, "Trials of each zone", "For binomial.")
        tip = "People per pixel: the exposure of counts, or the weights of a mean or a share."
        self.add(Raster("POPULATION", "Population raster", optional=True), named="--summed", tip=tip)
        self.add_number("CELL_SIZE", _CELL_SIZE, "", 500.0, decimals=1, named="--support")
        self.add(Features("UNITS", "Fine units, in place of cells", _POLYGONS + _POINTS, optional=True))
        self.add(Field("UNIT_POPULATION", "Population of the units", None, "UNITS", Field.Numeric, optional=True))
        self.add(Field("UNIT_COVARIATES", "Covariates of the units", None, "UNITS", allowMultiple=True, optional=True))
        _add_rates(self)
        self.addOutput(QgsProcessingOutputFile("MODEL", "Model"))
        self.addOutput(QgsProcessingOutputFile("DOWNSCALED", "Downscaled counts"))

    def arguments(self, values: Values) -> list[str]:
        family = _OF_ZONES[values.choice("FAMILY")]
        raster = values.raster("POPULATION")
        population = values.text("UNIT_POPULATION")
        trials = values.text("EXPOSURE")
        if raster and population:
            raise QgsProcessingException("Give the population as a raster or as a field of the units, but not both.")
        if trials and family != "binomial":
            raise QgsProcessingException("Trials are for binomial. Give an exposure as the population instead.")
        flags = [f"--summed={_POPULATION}={raster}"] if raster else []
        population = _POPULATION if raster else population
        is_total = family in _OF_ZONES[:2]
        if population and not is_total:
            flags.append(f"--weights={population}")
        model = _model_arguments(values, family, population if is_total else trials, values.fields("UNIT_COVARIATES"))
        return ["fit", *model, f"--support={values.features('UNITS') or values.text('CELL_SIZE')}", *flags]

    def afterwards(self, values: Values, out: str) -> list[str]:
        files = self.outputs(out, values)
        flags = [f"--level={values.text('LEVEL')}", *["--overwrite"] * values.is_on("OVERWRITE")]
        if per := values.text("PER"):
            flags.append(f"--per={per}")
        return ["downscale", files["MODEL"], f"--out={files['DOWNSCALED']}", *flags]

    def outputs(self, out: str, values: Values) -> dict[str, str]:
        """Cells are rasters, in a folder of their own."""
        name = "downscaled.gpkg" if values.has_features("UNITS") else "downscaled"
        files = {"MODEL": os.path.join(out, "model.cfgeo"), "DOWNSCALED": os.path.join(out, name)}
        return {**super().outputs(out, values), **files}

    def load(self, context: QgsProcessingContext) -> None:
        path = self.written["DOWNSCALED"]
        title = "Counts that add up"
        if os.path.isdir(path):
            results.add_project(os.path.join(path, PROJECT), title, context.project(), shown=False)
        else:
            results.add_layer(path, "downscaled", title, context.project(), shown=False)
        super().load(context)


class CountEvents(Tool):
    key = "count"
    title = "Count events"
    about = (
        "Counts points, such as cases or crashes, in square cells over a study area, and keeps the cells that have "
        "none.\n"
        "Then Fit the result with count as the response and coverage, the share of a cell inside the area, as the "
        "exposure."
    )

    def declare(self) -> None:
        self.add(Features("INPUT", "Events", _POINTS))
        self.add(Features("AREA", "Study area", _POLYGONS), named="--area")
        self.add_number("CELL_SIZE", _CELL_SIZE, "--cell-size", 500.0, decimals=1)
        self.add(Field("TIME", "Time", None, "INPUT", optional=True), "--time", tip="To count by period as well.")
        tip = "D, W, M, Q or Y for a day, week, month, quarter or year; or a multiple, such as 2W."
        self.add(Text("PERIOD", "Period, such as W, M or Y", optional=True), "--period", tip=tip)
        weights = Field("WEIGHTS", "Field to sum, in place of counting", None, "INPUT", Field.Numeric, optional=True)
        self.add(weights, "--weights", advanced=True)

    def declare_output(self) -> None:
        self.add(Destination("OUTPUT", "Cells", "GeoPackage (*.gpkg)"), named="--out")

    def arguments(self, values: Values) -> list[str]:
        return ["count", values.features("INPUT"), f"--area={values.features('AREA')}"]

    def outputs(self, out: str, values: Values) -> dict[str, str]:
        return {"OUTPUT": out}

    def load(self, context: QgsProcessingContext) -> None:
        results.add_layer(self.written["OUTPUT"], "counts", "Events in each cell", context.project())


TOOLS = (Fit, PredictGrid, ZoneTotals, Downscale, CountEvents)
