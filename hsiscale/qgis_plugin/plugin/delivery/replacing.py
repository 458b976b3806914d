"""Putting a finished file in the place of another: in one step, and no less private."""

from __future__ import annotations

import os
import shutil
import time
import uuid
from contextlib import suppress
from pathlib import Path

from qgis.core import QgsProcessingException, QgsProcessingFeedback

_WAITS = (0.1, 0.2, 0.5, 1.0, 2.0)
_STYLE_MARK = b"<!-- Written by hsiscale -->"
_GDAL_SIDECARS = (".aux.xml", ".ovr")


def folder_beside(path: Path) -> Path:
    """Make a folder for unfinished work beside an output.

    On Windows, `tempfile` would answer a refusal by trying other names without end, and the files
    made in its folder would stay private after they are moved out.
    """
    folder = path.with_name(f".hsiscale-{uuid.uuid4().hex[:8]}")
    try:
        folder.mkdir()
    except OSError as error:
        raise QgsProcessingException(
            f"Cannot write in {path.parent}: {error.strerror}. Choose another folder."
        ) from None
    return folder


def replace_output(source: Path, destination: Path, feedback: QgsProcessingFeedback) -> None:
    """Move a file with its legend, and remove what GDAL kept about the file that it replaces."""
    try:
        _replace(source, destination, like=destination)
        for ending in _GDAL_SIDECARS:
            new, old = Path(f"{source}{ending}"), Path(f"{destination}{ending}")
            with suppress(FileNotFoundError):
                old.unlink()
            if new.exists():
                _replace(new, old, like=destination)
        if source.with_suffix(".qml").exists():
            _replace_style(source.with_suffix(".qml"), destination, feedback)
    except OSError as error:
        raise QgsProcessingException(
            f"Cannot write {destination}: {error.strerror}. If another program has it open, "
            "close it there, or choose another name."
        ) from None


def _replace_style(source: Path, output: Path, feedback: QgsProcessingFeedback) -> None:
    destination = output.with_suffix(".qml")
    if destination.exists() and not destination.read_bytes().startswith(_STYLE_MARK):
        feedback.pushWarning(
            f"{destination} is a style of your own, and was kept. QGIS will use it when you "
            "next open the map."
        )
    else:
        _replace(source, destination, like=output)


def _replace(source: Path, destination: Path, like: Path) -> None:
    if source.parent.parent == destination.parent:
        _rename(source, destination, like)
        return
    # A rename cannot cross disks, and would bring the other folder's permissions along.
    folder = folder_beside(destination)
    try:
        _rename(shutil.copyfile(source, folder / source.name), destination, like)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _rename(source: Path, destination: Path, like: Path) -> None:
    """Rename a file, which becomes as private as the one that it is `like`, if that exists."""
    with suppress(OSError):
        shutil.copymode(like, source)
    # On Windows, a drawing that was stopped, or a virus scanner, holds a file a moment longer.
    for seconds in _WAITS:
        with suppress(PermissionError):
            os.replace(source, destination)
            return
        time.sleep(seconds)
    os.replace(source, destination)
