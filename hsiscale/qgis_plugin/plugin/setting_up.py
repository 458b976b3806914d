"""Set up hsiscale: installs the plugin's wheel in an environment apart from QGIS's packages."""

from __future__ import annotations

import os
import re
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from qgis.core import (
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingMultiStepFeedback,
    QgsProcessingOutputFolder,
    QgsProcessingParameterFile,
)

from .algorithm import Algorithm
from .process import run_lines, run_program
from .program import REMEDY, SET_UP, PrivateEnvironment, Program, environment_without_qgis
from .pythons import HOW_TO_INSTALL, find_python

if TYPE_CHECKING:
    from .process import JsonObject

_STEPS = 3
_LINES_QUOTED = 6
# pip gives no total, so each of its lines fills this share of what is left of the step.
_SHARE_FOR_A_LINE = 0.01
_OTHER_DESTINATIONS = ("PIP_TARGET", "PIP_PREFIX", "PIP_ROOT", "PIP_USER", "PIP_PYTHON")
_PIP_OPTIONS = (
    "--require-virtualenv",
    "--no-user",
    "--only-binary=:all:",  # An analyst's computer has no compiler.
    "--no-input",
    "--disable-pip-version-check",
    "--progress-bar=off",
    "--retries=2",
)
# What to do, by what a step printed as it failed. The first that fits is given.
_REMEDIES = {
    r"No space left|not enough space": "The disk is full. Free 1.5 GB, and try again.",
    r"module named 'encodings'|'ensurepip'|ssl module": (
        f"This Python cannot make a working environment, so another is needed. {HOW_TO_INSTALL}"
    ),
    r"ConnectionError|ConnectTimeout|ProxyError|SSLError|ResolutionError|timed out|ProtocolError": (
        "pypi.org could not be reached. Connect to the network, and try again. Behind a proxy, set "
        "https_proxy under Settings > Options > System > Environment, and restart QGIS."
    ),
    r"No matching distribution|ResolutionImpossible": (
        "A library has no build for this Python, or pypi.org could not be reached. Check the "
        "network, or install Python 3.13 and choose it as “Python”."
    ),
}


class SetUp(Algorithm):
    NAME = "setup"
    TITLE = SET_UP
    HELP = (
        "Installs the hsiscale that came with this plugin, and prepares it for this processor. "
        "It downloads about 300 MB of libraries from pypi.org, needs 1.2 GB of disk, and takes a "
        "few minutes. Do it once, and again after you upgrade the plugin.\n"
        "Everything goes into the folder <i>hsiscale</i> in your QGIS profile. QGIS's own packages "
        "are not changed.\n"
        "Leave <b>Python</b> empty, unless you are told that none was found."
    )

    def initAlgorithm(self, configuration: Mapping[str, object] | None = None) -> None:
        any_name = "Programs (*)"  # QGIS's own filter for all files insists on a dot.
        self.addParameter(
            QgsProcessingParameterFile("PYTHON", "Python", optional=True, fileFilter=any_name)
        )
        self.addOutput(QgsProcessingOutputFolder("FOLDER", "Environment"))

    def processAlgorithm(
        self,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback | None,
    ) -> dict[str, object]:
        feedback = feedback or QgsProcessingFeedback()
        private = PrivateEnvironment()
        if private.wheel is None:
            raise QgsProcessingException(f"This plugin carries no hsiscale. {REMEDY}")
        variables = environment_without_qgis()
        for name in _OTHER_DESTINATIONS:
            variables.pop(name, None)
        python = find_python(self.parameterAsFile(parameters, "PYTHON", context), variables)

        # An environment cannot be moved, so it is made in place, and marked once it is whole.
        shutil.rmtree(private.folder, ignore_errors=True)
        try:
            private.folder.mkdir(exist_ok=True)
            _install(private, python, variables, feedback)
        except BaseException:
            shutil.rmtree(private.folder, ignore_errors=True)
            raise
        private.mark_ready()
        feedback.pushInfo("hsiscale is ready. Open Classify in the Processing Toolbox.")
        return {"FOLDER": str(private.folder)}


def _install(
    private: PrivateEnvironment,
    python: str,
    variables: dict[str, str],
    feedback: QgsProcessingFeedback,
) -> None:
    steps = QgsProcessingMultiStepFeedback(_STEPS, feedback)
    steps.setProgressText(f"Making an environment with {python}")
    venv = [python, "-m", "venv", str(private.folder)]
    _run_step(Program(venv, variables), private.folder, steps)
    if sys.platform == "win32" and os.path.samefile(Path(python).parent, sys.base_prefix):
        _lend_libraries_of_qgis(private.folder)

    steps.setCurrentStep(1)
    steps.setProgressText("Downloading and installing")
    pip = [private.python, "-m", "pip", "install", *_PIP_OPTIONS, str(private.wheel)]
    _run_step(Program(pip, variables), private.folder, steps)

    def on_event(event: JsonObject) -> None:
        if event["event"] == "progress":
            steps.setProgress(100 * event["done"] / event["total"])
        else:
            steps.pushInfo(event["message"])

    steps.setCurrentStep(2)
    steps.setProgressText("Compiling for this processor")
    hsiscale = Program([private.python, "-m", "hsiscale"], variables)
    run_program(hsiscale, ["compile"], private.folder, steps, on_event)
    feedback.setProgress(100)


def _lend_libraries_of_qgis(folder: Path) -> None:
    """The Python of QGIS for Windows keeps the DLLs of `ssl` and `sqlite3` beside QGIS itself."""
    line = f"import os; os.add_dll_directory({os.path.dirname(sys.executable)!a})\n"
    (folder / "Lib/site-packages/qgis_libraries.pth").write_text(line)


def _run_step(program: Program, folder: Path, feedback: QgsProcessingFeedback) -> None:
    lines: list[str] = []

    def on_line(line: str) -> None:
        lines.append(line)
        feedback.pushConsoleInfo(line)
        feedback.setProgress(100 * (1 - (1 - _SHARE_FOR_A_LINE) ** len(lines)))

    if run_lines(program, folder, feedback, on_line):
        said = "\n".join(lines)
        remedies = (remedy for sign, remedy in _REMEDIES.items() if re.search(sign, said))
        unknown = "\n".join(["The last step said:", *lines[-_LINES_QUOTED:]])
        raise QgsProcessingException(f"hsiscale was not set up. {next(remedies, unknown)}")
