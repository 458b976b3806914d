"""The plugin as a ZIP file, which records the hsiscale that wrote it and carries its wheel."""

import base64
import hashlib
import io
import json
import os
import sys
import zipfile
from collections.abc import Mapping
from importlib.metadata import Distribution, PackageNotFoundError, distribution
from pathlib import Path

from hsiscale.errors import warn
from hsiscale.options import Replacing
from hsiscale.storage.claims import one_output
from hsiscale.storage.outputs import write_bytes
from hsiscale.storage.paths import display_path
from hsiscale.version import __version__

WHEEL_NAME = f"hsiscale-{__version__}-py3-none-any.whl"
_LICENCE = "licenses/LICENSE"  # Among the distribution's own files.
_PACKAGE = Path(__file__).parent.parent
_INFO = f"hsiscale-{__version__}.dist-info"
_TAGS = b"Wheel-Version: 1.0\nGenerator: hsiscale\nRoot-Is-Purelib: true\nTag: py3-none-any\n"

_SOURCE = Path(__file__).with_name("plugin")
_SOURCE_SUFFIXES = (".py", ".svg")
# QGIS imports the plugin under this name, so "hsiscale" would hide the package itself.
_FOLDER = "hsiscale_qgis"

# The plugin clears QGIS's values of these. Conda and environment modules rely on their own.
_SEARCH_PATHS = ("PYTHONPATH", "PROJ_DATA", "PROJ_LIB", "GDAL_DATA", "GDAL_DRIVER_PATH")

# QGIS requires an address and a repository. The project has neither, hence the reserved domain.
_METADATA = f"""\
[general]
name=hsiscale
description=Classify hyperspectral and multispectral scenes from a few labels
about=Adds a panel to label a scene under a live map, and tools to map, assess and finish.
    They run the hsiscale program, which needs Python 3.11 or later. If it is missing, the plugin
    offers to install it in a folder of its own, and downloads its libraries from PyPI.
version={__version__}
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
hasProcessingProvider=yes
category=Raster
tags=classification,hyperspectral,land cover,remote sensing
icon=icon.svg
author=hsiscale
email=hsiscale@example.invalid
license=BSD-3-Clause
homepage=https://example.invalid/hsiscale
repository=https://example.invalid/hsiscale
tracker=https://example.invalid/hsiscale/issues
"""


def write_plugin(output: str, dialogs: Mapping[str, object], replacing: Replacing) -> str:
    """Write the ZIP file, and return its path as messages show it.

    `dialogs` has the options of each command, from which the plugin makes its parameters.
    """
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(_SOURCE.rglob("*")):
            if path.suffix in _SOURCE_SUFFIXES:
                name = path.relative_to(_SOURCE).as_posix()
                archive.writestr(f"{_FOLDER}/{name}", path.read_bytes())
        archive.writestr(f"{_FOLDER}/metadata.txt", _METADATA)
        archive.writestr(f"{_FOLDER}/program.json", _this_program())
        archive.writestr(f"{_FOLDER}/options.json", json.dumps(dialogs, indent=2))
        try:
            installed = distribution("hsiscale")
        except PackageNotFoundError:
            warn(
                "hsiscale runs from its source and is not installed, so this plugin works only on "
                "this computer. To hand one on, install hsiscale with pip and write it again."
            )
        else:
            archive.writestr(f"{_FOLDER}/LICENSE", installed.read_text(_LICENCE) or "")
            archive.writestr(f"{_FOLDER}/{WHEEL_NAME}", wheel_bytes(installed))
    with one_output(output, (".zip",), [], replacing) as destination:
        write_bytes(destination, content.getvalue())
    return display_path(destination)


def _this_program() -> str:
    """Return how to start this hsiscale, as the JSON that `plugin/program.py` reads."""
    environment = {
        name: os.pathsep.join(map(os.path.abspath, os.environ[name].split(os.pathsep)))
        for name in _SEARCH_PATHS
        if os.environ.get(name)
    }
    return json.dumps({"python": sys.executable, "environment": environment}, indent=2)


def wheel_bytes(installed: Distribution) -> bytes:
    """Pack the installed hsiscale as a wheel again, with no build tool and no network.

    The same source gives the same bytes, by which the plugin knows it.
    """
    files = {
        path.relative_to(_PACKAGE.parent).as_posix(): path.read_bytes()
        for path in sorted(_PACKAGE.rglob("*"))
        if path.is_file() and path.parent.name != "__pycache__"
    }
    for name in ("METADATA", "entry_points.txt", _LICENCE):
        files[f"{_INFO}/{name}"] = (installed.read_text(name) or "").encode()
    files[f"{_INFO}/WHEEL"] = _TAGS
    record = [f"{name},sha256={_digest(data)},{len(data)}" for name, data in files.items()]
    files[f"{_INFO}/RECORD"] = "\n".join([*record, f"{_INFO}/RECORD,,", ""]).encode()

    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as wheel:
        for name, data in files.items():
            wheel.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)  # With no date.
    return content.getvalue()


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
