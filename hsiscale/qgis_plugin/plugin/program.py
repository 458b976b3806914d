"""Which hsiscale to start, and in what environment."""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
import subprocess  # nosec B404  # hsiscale is a program of its own.
import sys
from pathlib import Path
from typing import NamedTuple

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import QgsApplication, QgsProcessingException

SETTING = "HSISCALE_PROGRAM"
SET_UP = "Set up hsiscale"
REMEDY = (
    f"Run “{SET_UP}” in the Processing Toolbox. Or install hsiscale yourself, and either install "
    "the ZIP file from `hsiscale qgis-plugin`, or choose the program under Settings > Options > "
    "Processing > Providers > hsiscale. A program that is chosen there always comes first."
)
NO_WINDOW = getattr(subprocess, "CREATE_NO_WINDOW", 0)

_PLUGIN = Path(__file__).parent
# QGIS sets these for its own Python, GDAL and PROJ, and they would break those of hsiscale.
_QGIS_VARIABLES = re.compile(r"PYTHON.*|QGIS_.*|PROJ_(LIB|DATA)|GDAL_(DATA|DRIVER_PATH)")
_FOLDER_LISTS = ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH")
_QGIS_FOLDER = re.compile(r"qgis|osgeo4w", re.IGNORECASE)
_HAS_HSISCALE = "import importlib.util; assert importlib.util.find_spec('hsiscale')"
_SECONDS_TO_ANSWER = 30


class Program(NamedTuple):
    command: list[str]
    environment: dict[str, str]


class PrivateEnvironment:
    """The plugin's own Python environment. It lies in the profile, and outlasts the plugin."""

    def __init__(self) -> None:
        self.folder = Path(QgsApplication.qgisSettingsDirPath(), "hsiscale")
        inner = "Scripts/python.exe" if sys.platform == "win32" else "bin/python"
        self.python = str(self.folder / inner)
        self.wheel = next(_PLUGIN.glob("*.whl"), None)
        self._mark = self.folder / "installed.txt"  # Written last, with the wheel's digest.

    def is_ready(self) -> bool:
        """Whether it is whole, and holds the very hsiscale that this plugin carries."""
        return self._mark.exists() and self._mark.read_text() == self._digest()

    def mark_ready(self) -> None:
        self._mark.write_text(self._digest())

    def _digest(self) -> str:
        return hashlib.sha256(self.wheel.read_bytes()).hexdigest() if self.wheel else ""


def find_program() -> Program:
    """Return the hsiscale of the setting, or else the plugin's own, or the one that wrote it."""
    environment = environment_without_qgis()
    chosen = ProcessingConfig.getSetting(SETTING)
    if chosen:
        if not shutil.which(chosen):
            raise QgsProcessingException(
                f"hsiscale was not found: {chosen} is not a program. {REMEDY}"
            )
        is_python = Path(chosen).name.lower().startswith(("python", "pypy"))
        return Program([chosen, "-m", "hsiscale"] if is_python else [chosen], environment)

    private = PrivateEnvironment()
    if private.is_ready() and python_can(private.python, _HAS_HSISCALE, environment):
        return Program([private.python, "-m", "hsiscale"], environment)
    recorded = json.loads((_PLUGIN / "program.json").read_text())
    environment.update(recorded["environment"])
    if python_can(recorded["python"], _HAS_HSISCALE, environment):
        return Program([recorded["python"], "-m", "hsiscale"], environment)
    raise QgsProcessingException(f"hsiscale is not set up on this computer. {REMEDY}")


def python_can(python: str, code: str, environment: dict[str, str]) -> bool:
    """Whether there is such a Python, and it runs these lines without an error."""
    try:
        done = subprocess.run(  # nosec B603  # The code is our own, and no shell reads it.
            [python, "-c", code],
            cwd=_PLUGIN,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_SECONDS_TO_ANSWER,
            creationflags=NO_WINDOW,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.returncode == 0


def environment_without_qgis() -> dict[str, str]:
    environment = {
        name: value for name, value in os.environ.items() if not _QGIS_VARIABLES.fullmatch(name)
    }
    for name in _FOLDER_LISTS:
        if name in environment:
            folders = environment[name].split(os.pathsep)
            kept = [folder for folder in folders if not _QGIS_FOLDER.search(folder)]
            environment[name] = os.pathsep.join(kept)
    return environment
