"""Finding a Python from which hsiscale's environment can be made."""

from __future__ import annotations

import glob
import os
import shutil
import sys
from collections.abc import Iterator

from qgis.core import QgsProcessingException

from .program import SET_UP, python_can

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
HOW_TO_INSTALL = (
    "Install it with your system's package manager. Debian and Ubuntu also need python3-venv."
    if sys.platform == "linux"
    else "Install it from python.org, which on Windows needs no administrator."
)


def find_python(chosen: str, environment: dict[str, str]) -> str:
    """Return the user's choice if it suits, or with no choice the first Python that does."""
    for python in [chosen] if chosen else _candidates(environment):
        if python_can(python, _SUITS, environment):
            return python
    lack = f"{chosen} is not one" if chosen else "none was found"
    raise QgsProcessingException(
        f"hsiscale needs a 64-bit Python, 3.11 or later, and {lack}. {HOW_TO_INSTALL} "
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
