"""Set up hsiscale: installs the plugin's wheel in an environment apart from QGIS's packages."""

from __future__ import annotations

import glob
import os
import re
import shutil
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from qgis.core import (
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingMultiStepFeedback,
    QgsProcessingOutputFolder,
    QgsProcessingParameterFile,
)

from .algorithm import Algorithm
from .job import Job
from .process import JsonObject, run_lines, run_program
from .program import (
    REMEDY,
    SET_UP,
    PrivateEnvironment,
    Program,
    environment_without_qgis,
    python_can,
)

_SUITS = "import ensurepip, sys, venv; assert sys.version_info >= (3, 11) and sys.maxsize > 2**32"
_NAMES = ("python3", "python3.13", "python3.12", "python3.11", "python3.14", "python")
# Where installers put it. QGIS does not see the user's PATH on Windows or macOS.
_USUAL_PLACES = (
    r"%LOCALAPPDATA%\Programs\Python\Python3*\python.exe",
    r"%LOCALAPPDATA%\Python\pythoncore-3*\python.exe",
    r"%ProgramFiles%\Python3*\python.exe",
    "/Library/Frameworks/Python.framework/Versions/3.*/bin/python3",
    "/opt/homebrew/bin/python3",
    "/usr/local/bin/python3",
)
_HOW_TO_INSTALL = (
    "Install it with your system's package manager. Debian and Ubuntu also need python3-venv."
    if sys.platform == "linux"
    else "Install it from python.org, which on Windows needs no administrator."
)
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
        f"This Python cannot make a working environment, so another is needed. {_HOW_TO_INSTALL}"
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

    def perform(self, job: Job) -> dict[str, object]:
        private = PrivateEnvironment()
        if private.wheel is None:
            raise QgsProcessingException(f"This plugin carries no hsiscale. {REMEDY}")
        variables = environment_without_qgis()
        for name in _OTHER_DESTINATIONS:
            variables.pop(name, None)
        python = _find_python(self.parameterAsFile(*job.asking("PYTHON")), variables)

        # An environment cannot be moved, so it is made in place, and marked once it is whole.
        shutil.rmtree(private.folder, ignore_errors=True)
        try:
            private.folder.mkdir(exist_ok=True)
            _install(private, python, variables, job.feedback)
        except BaseException:
            shutil.rmtree(private.folder, ignore_errors=True)
            raise
        private.mark_ready()
        job.feedback.pushInfo("hsiscale is ready. Open Classify in the Processing Toolbox.")
        return {"FOLDER": str(private.folder)}


def _find_python(chosen: str, environment: dict[str, str]) -> str:
    """Return the user's choice if it suits, or with no choice the first Python that does."""
    for python in [chosen] if chosen else _candidates(environment):
        if python_can(python, _SUITS, environment):
            return python
    lack = f"{chosen} is not one" if chosen else "none was found"
    raise QgsProcessingException(
        f"hsiscale needs a 64-bit Python, 3.11 or later, and {lack}. {_HOW_TO_INSTALL} "
        f"Then run “{SET_UP}” again. If it is in an unusual place, choose it there as “Python”."
    )


def _candidates(environment: dict[str, str]) -> Iterator[str]:
    """Yield the user's own Pythons, and then that of QGIS, which an upgrade of QGIS takes away."""
    on_path = (shutil.which(name, path=environment.get("PATH")) for name in _NAMES)
    yield from filter(None, on_path)
    for pattern in _USUAL_PLACES:
        yield from sorted(glob.glob(os.path.expandvars(pattern)), reverse=True)
    # On Windows and macOS, `sys.executable` is QGIS itself.
    yield os.path.join(sys.base_prefix, "python.exe")
    yield os.path.join(sys.base_prefix, "bin", "python3")
    yield os.path.join(os.path.dirname(sys.executable), "python")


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
