"""Run the `cfgeo` command of the user's own environment: a list of arguments, and never a shell."""

from __future__ import annotations

import json
import os
import queue
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import QgsProcessingException, QgsProcessingFeedback

SETTING = "CFGEO_PYTHON"
SETTING_LABEL = "Python that has cfgeo (if empty, the one that installed this plugin)"

_ADVICE = (
    "cfgeo runs outside QGIS, in a Python of its own (3.11 or newer). Install it there, and then either run "
    "'cfgeo qgis-plugin' again, or choose that Python under Settings > Options > Processing > Providers > cfgeo."
)
# These point at QGIS's own Python, GDAL, PROJ and Qt, which are other versions than cfgeo's.
_OF_QGIS = (
    *("PYTHONHOME", "PYTHONPATH", "PYTHONSTARTUP", "PYTHONEXECUTABLE", "__PYVENV_LAUNCHER__"),
    *("GDAL_DATA", "GDAL_DRIVER_PATH", "GEOTIFF_CSV", "PROJ_DATA", "PROJ_LIB", "QT_PLUGIN_PATH"),
)
_PROGRESS = re.compile(r"([A-Z][\w -]*): (\d+)%")
_FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
_POLL = 0.1  # seconds between looks at the Cancel button
_GRACE = 10  # seconds for a cancelled command to take away its unfinished files
_SHOWN_LINES = 5  # of a failure that cfgeo did not explain


def run(arguments: Sequence[str], feedback: QgsProcessingFeedback, labels: Mapping[str, str]) -> str:
    """Returns what the command printed. `labels` are the dialog's names for the flags that its messages mention."""
    command = [*_program(), *arguments]
    feedback.pushCommandInfo(shlex.join(command))
    # In an empty folder, since Python would import a cfgeo.py or a numpy.py that lay in the current one.
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+", encoding="utf-8") as printed:
        with _start(command, folder, printed) as process:
            try:
                others = _follow(process, feedback, labels)
            finally:
                _stop(process)
        if process.returncode:
            raise QgsProcessingException(_explain(command[0], process.returncode, others, labels))
        printed.seek(0)
        return printed.read()


def _program() -> list[str]:
    """A Python, or else the `cfgeo` launcher of an environment."""
    chosen = ProcessingConfig.getSetting(SETTING)
    installer = _installer()
    program = chosen or (installer if os.path.isfile(installer) else shutil.which("cfgeo") or installer)
    if not program:
        raise QgsProcessingException(f"cfgeo was not found. {_ADVICE}")
    if not os.path.isfile(program):
        raise QgsProcessingException(f"cfgeo was not found: there is no program {program}. {_ADVICE}")
    return [program, "-m", "cfgeo"] if Path(program).name.lower().startswith("python") else [program]


def _installer() -> str:
    try:
        return json.loads(Path(__file__).with_name("environment.json").read_text("utf-8"))["python"]
    except (OSError, ValueError, KeyError):
        return ""


def _start(command: list[str], folder: str, printed: IO[str]) -> subprocess.Popen:
    environment = {name: value for name, value in os.environ.items() if name not in _OF_QGIS}
    try:
        return subprocess.Popen(
            command,
            cwd=folder,
            env={**environment, "PYTHONIOENCODING": "utf-8", "MPLBACKEND": "agg"},
            stdin=subprocess.DEVNULL,
            stdout=printed,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,  # so that Cancel reaches its helpers too, and nothing else
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise QgsProcessingException(f"{command[0]} could not be started: {error.strerror}. {_ADVICE}") from None


def _follow(process: subprocess.Popen, feedback: QgsProcessingFeedback, labels: Mapping[str, str]) -> list[str]:
    """Show progress and warnings until the command ends. Returns its other lines."""
    lines: queue.Queue[str | None] = queue.Queue()

    def read() -> None:
        with suppress(ValueError):  # the pipe is closed after Cancel
            for line in process.stderr:
                lines.put(line.strip())
        lines.put(None)

    threading.Thread(target=read, daemon=True).start()
    others = []
    stage = None
    while not feedback.isCanceled():
        try:
            line = lines.get(timeout=_POLL)
        except queue.Empty:
            continue
        if line is None:
            process.wait()
            return others
        if progress := _PROGRESS.fullmatch(line):
            if progress[1] != stage:
                stage = progress[1]
                feedback.setProgressText(stage)
            feedback.setProgress(float(progress[2]))
        elif line.startswith("cfgeo: warning: "):
            feedback.pushWarning(_in_dialog(line.removeprefix("cfgeo: warning: "), labels))
        elif line.startswith("cfgeo: ") and not line.startswith("cfgeo: error: "):
            feedback.pushInfo(line)
        elif line:
            others.append(line)
    raise QgsProcessingException("Cancelled.")


def _stop(process: subprocess.Popen) -> None:
    """First gently, so that cfgeo tidies up. Windows has no gentle way."""
    if process.poll() is not None:
        return
    if os.name == "nt":
        process.kill()
        return
    with suppress(ProcessLookupError):
        process.terminate()
        try:
            process.wait(_GRACE)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)


def _explain(program: str, status: int, lines: list[str], labels: Mapping[str, str]) -> str:
    errors = [line.removeprefix("cfgeo: error: ") for line in lines if line.startswith("cfgeo: error: ")]
    if errors and re.match("unrecognized arguments|argument COMMAND", errors[-1]):
        return f"This plugin and the cfgeo of {program} are of different versions. Run 'cfgeo qgis-plugin' again."
    if errors:
        return _in_dialog(errors[-1], labels)
    if any("No module named" in line for line in lines):
        return f"{program} has no working cfgeo ({lines[-1].rpartition(': ')[2]}). {_ADVICE}"
    return "\n".join([f"cfgeo stopped with status {status}. It may have run out of memory.", *lines[-_SHOWN_LINES:]])


def _in_dialog(message: str, labels: Mapping[str, str]) -> str:
    return _FLAG.sub(lambda flag: f"'{labels[flag[0]]}'" if flag[0] in labels else flag[0], message)
