"""What every tool does: declare its parameters, turn them into a command, run that and load the results."""

from __future__ import annotations

import os
from typing import Any

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingOutputFile,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterNumber,
    QgsWkbTypes,
)

from . import command, inputs, results

PROJECT = "project.qgs"


def _for_the_log(printed: str) -> str:
    """Without the list of files, which would push the summary out of sight, and with spaces that keep its columns."""
    lines = [line for line in printed.splitlines() if not line.startswith(("Wrote ", "Open "))]
    return "\n".join(lines).strip().replace(" ", "\N{NO-BREAK SPACE}")


class Values:
    """What the user chose in one run."""

    def __init__(self, tool: Tool, parameters: dict, context: QgsProcessingContext, feedback: QgsProcessingFeedback):
        self.tool = tool
        self.parameters = parameters
        self.context = context
        self.feedback = feedback

    def _as(self, kind: str, name: str) -> Any:
        return getattr(self.tool, f"parameterAs{kind}")(self.parameters, name, self.context)

    def text(self, name: str) -> str:
        """Empty if it is not set."""
        return self._as("String", name)

    def is_on(self, name: str) -> bool:
        return self._as("Boolean", name)

    def choice(self, name: str) -> int:
        return self._as("Enum", name)

    def fields(self, name: str) -> list[str]:
        return self._as("Fields", name)

    def field_names(self, name: str) -> list[str]:
        """Of a layer."""
        return self._as("Source", name).fields().names()

    def path(self, name: str) -> str:
        return os.path.abspath(self._as("File", name))

    def destination(self, name: str) -> str:
        return os.path.abspath(self._as("FileOutput", name))

    def rasters(self, name: str) -> dict[str, str]:
        """Their files, by the layers' names."""
        layers = self._as("LayerList", name)
        files = {layer.name(): inputs.raster_path(layer) for layer in layers}
        if len(files) < len(layers) or any("=" in name for name in files):
            raise QgsProcessingException("Each raster needs a name of its own, without '='. Rename the layers.")
        return files

    def raster(self, name: str) -> str | None:
        layer = self._as("RasterLayer", name)
        return None if layer is None else inputs.raster_path(layer)

    def has_features(self, name: str) -> bool:
        return self._as("Source", name) is not None

    def has_polygons(self, name: str) -> bool:
        return QgsWkbTypes.geometryType(self._as("Source", name).wkbType()) == QgsWkbTypes.PolygonGeometry

    def features(self, name: str) -> str | None:
        """The path of a copy; None for an optional layer that is not set."""
        source = self._as("Source", name)
        return None if source is None else inputs.write_features(source, name.lower(), self.feedback)


class Tool(QgsProcessingAlgorithm):
    """A subclass gives the three texts, `declare` and `arguments`."""

    key = ""
    title = ""
    about = ""

    def __init__(self) -> None:
        super().__init__()
        self.plain: dict[str, str] = {}  # the flags of the parameters that are passed on as they are
        self.labels: dict[str, str] = {}  # by flag
        self.written: dict[str, str] = {}
        self.loads = False

    def declare(self) -> None:
        raise NotImplementedError

    def arguments(self, values: Values) -> list[str]:
        """The verb, its positional arguments, and the flags that are not plain."""
        raise NotImplementedError

    def afterwards(self, values: Values, out: str) -> list[str]:
        """A second command, if the tool has one."""
        return []

    def declare_output(self) -> None:
        self.add(QgsProcessingParameterFolderDestination("OUTPUT", "Folder of results"), named="--out")
        self.addOutput(QgsProcessingOutputFile("PROJECT", "QGIS project"))

    def outputs(self, out: str, values: Values) -> dict[str, str]:
        return {"OUTPUT": out, "PROJECT": os.path.join(out, PROJECT)}

    def load(self, context: QgsProcessingContext) -> None:
        results.add_project(self.written["PROJECT"], self.title, context.project())

    def add(self, parameter: Any, flag: str = "", *, named: str = "", tip: str = "", advanced: bool = False) -> None:
        """With `flag` the value is passed on as it is. `named` is the flag of one that `arguments` passes on."""
        if advanced:
            parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.FlagAdvanced)
        parameter.setHelp(tip)
        self.addParameter(parameter)
        if flag:
            self.plain[parameter.name()] = flag
        self.labels[flag or named] = parameter.description()

    def add_number(
        self, name: str, label: str, flag: str, default: float | None = None, decimals: int = 6, **more: Any
    ) -> None:
        """It is optional if it has no default, and whole if its default is."""
        kind = QgsProcessingParameterNumber.Integer if isinstance(default, int) else QgsProcessingParameterNumber.Double
        parameter = QgsProcessingParameterNumber(name, label, kind, default, default is None)
        parameter.setMetadata({"widget_wrapper": {"decimals": decimals}})
        self.add(parameter, flag, **more)

    # The rest is what QGIS calls.

    def name(self) -> str:
        return self.key

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        return self.about

    def createInstance(self) -> Tool:
        return type(self)()

    def initAlgorithm(self, configuration: dict | None = None) -> None:
        self.declare()
        self.add(
            QgsProcessingParameterBoolean("OVERWRITE", "Replace existing files", False), "--overwrite", advanced=True
        )
        self.add(QgsProcessingParameterBoolean("LOAD", "Add the results to this project", True))
        self.declare_output()

    def processAlgorithm(self, parameters: dict, context: QgsProcessingContext, feedback: Any) -> dict[str, str]:
        values = Values(self, parameters, context, feedback)
        out = values.destination("OUTPUT")
        arguments = [*self.arguments(values), *self._plain_flags(values), f"--out={out}"]
        for one in filter(None, (arguments, self.afterwards(values, out))):
            feedback.pushConsoleInfo(_for_the_log(command.run(one, feedback, self.labels)))
        self.written = self.outputs(out, values)
        self.loads = values.is_on("LOAD")
        return self.written

    def postProcessAlgorithm(self, context: QgsProcessingContext, feedback: Any) -> dict[str, str]:
        """This runs in the main thread, which alone may change the project."""
        if self.loads and context.project() is not None:
            self.load(context)
            if "MODEL" in self.written:
                results.remember_model(self.written["MODEL"], context.project())
        return self.written

    def _plain_flags(self, values: Values) -> list[str]:
        """Each is one argument, so that a value that starts with a dash stays a value."""
        flags = []
        for name, flag in self.plain.items():
            if isinstance(self.parameterDefinition(name), QgsProcessingParameterBoolean):
                flags += [flag] * values.is_on(name)
            elif text := values.text(name):
                flags.append(f"{flag}={text}")
        return flags
