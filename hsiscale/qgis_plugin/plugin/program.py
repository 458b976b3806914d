"""Which hsiscale to start, and in what environment."""

from __future__ import annotations

import json
import os
import re
import shutil
from pathlib import Path
from typing import NamedTuple

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import QgsProcessingException

SETTING = "HSISCALE_PROGRAM"
REMEDY = (
    "Install hsiscale, run `hsiscale qgis-plugin -o hsiscale.zip`, and install that ZIP file "
    "again. Or choose the hsiscale program under Settings > Options > Processing > Providers > "
    "hsiscale."
)

# QGIS sets these for its own Python, GDAL and PROJ, and they would break those of hsiscale.
_QGIS_VARIABLES = re.compile(r"PYTHON.*|QGIS_.*|PROJ_(LIB|DATA)|GDAL_(DATA|DRIVER_PATH)")
_FOLDER_LISTS = ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH")
_QGIS_FOLDER = re.compile(r"qgis|osgeo4w", re.IGNORECASE)


class Program(NamedTuple):
    command: list[str]
    environment: dict[str, str]


def find_program() -> Program:
    """Return the hsiscale that the setting names, or else the one that wrote the plugin."""
    environment = _environment_without_qgis()
    path = ProcessingConfig.getSetting(SETTING)
    if not path:
        recorded = json.loads(Path(__file__).with_name("program.json").read_text())
        path = recorded["python"]
        environment.update(recorded["environment"])
    if not shutil.which(path):
        raise QgsProcessingException(f"hsiscale was not found: {path} is not a program. {REMEDY}")
    is_python = Path(path).name.lower().startswith(("python", "pypy"))
    return Program([path, "-m", "hsiscale"] if is_python else [path], environment)


def _environment_without_qgis() -> dict[str, str]:
    environment = {
        name: value for name, value in os.environ.items() if not _QGIS_VARIABLES.fullmatch(name)
    }
    for name in _FOLDER_LISTS:
        if name in environment:
            folders = environment[name].split(os.pathsep)
            kept = [folder for folder in folders if not _QGIS_FOLDER.search(folder)]
            environment[name] = os.pathsep.join(kept)
    return environment
