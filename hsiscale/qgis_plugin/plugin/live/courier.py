"""One warm hsiscale process, and the threads that talk to it, so that QGIS never waits."""

from __future__ import annotations

import json
import os
import queue
import shutil
import subprocess
import threading
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeatureRequest,
    QgsFeedback,
    QgsFields,
    QgsProcessingException,
    QgsVectorLayerFeatureSource,
)
from qgis.PyQt.QtCore import QObject, pyqtSignal

from ..class_checks import check_classes_read
from ..job import in_dialog_terms
from ..process import explain_failure, parse_object, start_program, stop_program
from ..program import Program
from ..vectors import Snapshot, classes_of, write_snapshot

if TYPE_CHECKING:
    from ..process import JsonObject

_KEPT_LINES = 20
_SECONDS_TO_CLOSE = 5


class Edition(NamedTuple):
    """The labels after an edit. Unlike the layer, its `source` may be read on any thread."""

    number: int
    name: str
    fields: QgsFields
    crs: QgsCoordinateReferenceSystem
    source: QgsVectorLayerFeatureSource
    style: bytes


class Request(NamedTuple):
    number: int
    labels: Edition
    view: list[float]


class _Exported(NamedTuple):
    path: Path
    classes: dict[int, object]


class Courier(QObject):
    """`answered` passes on each `map`, `places` and `refusal`, and any `crash`."""

    answered = pyqtSignal(object)

    def __init__(
        self, program: Program, folder: Path, field: str, terms: Mapping[str, str]
    ) -> None:
        super().__init__()
        self._program = program
        self._folder = folder
        self._field = field
        self._dialog_terms = self._terms = terms
        self._process: subprocess.Popen[bytes] | None = None
        self._exported: dict[int, _Exported] = {}  # By the request's number.
        self._closing = QgsFeedback()
        self._requests: queue.Queue[Request | None] = queue.Queue()
        self._sender = threading.Thread(target=self._send_requests, daemon=True)
        self._sender.start()

    def ask(self, request: Request) -> None:
        self._requests.put(request)

    def close(self, wait: bool) -> None:
        self._closing.cancel()
        self._requests.put(None)
        if wait:
            self._sender.join(_SECONDS_TO_CLOSE)

    def forget_before(self, request: Request) -> None:
        """Remove the files of earlier requests, once this one's map is shown."""
        for number in [number for number in list(self._exported) if number < request.number]:
            del self._exported[number]
        for kind, first_kept in (("map", request.number), ("labels", request.labels.number)):
            for folder in self._folder.glob(f"{kind}-*"):
                if int(folder.name.partition("-")[2]) < first_kept:
                    shutil.rmtree(folder, ignore_errors=True)

    def _send_requests(self) -> None:
        edition, exported = None, None
        for request in iter(self._requests.get, None):
            if not self._requests.empty():
                continue
            try:
                if request.labels is not edition or exported is None:
                    exported = None
                    exported, edition = self._export(request.labels), request.labels
                self._exported[request.number] = exported
                self._send(request, exported.path)
            except Exception as error:  # Whatever it is, this thread must live to tell of it.
                self.answered.emit(
                    {"event": "refusal", "id": request.number, "message": str(error)}
                )
        if self._process:
            stop_program(self._process)
        shutil.rmtree(self._folder, ignore_errors=True)

    def _export(self, labels: Edition) -> _Exported:
        features = list(labels.source.getFeatures(QgsFeatureRequest()))
        layer = Snapshot(labels.name, labels.fields, labels.crs, features)
        folder = self._folder / f"labels-{labels.number}"
        folder.mkdir(exist_ok=True)
        path = write_snapshot(layer, folder, self._field, labels.style, self._closing)
        name = os.path.join(folder.name, path.name)
        self._terms = {**self._dialog_terms, name: labels.name}
        return _Exported(path, classes_of(layer, self._field))

    def _send(self, request: Request, labels: Path) -> None:
        if self._process is None or self._process.poll() is not None:
            self._process = start_program(self._program, self._folder, None, subprocess.PIPE)
            threading.Thread(target=self._listen, args=(self._process,), daemon=True).start()
        folder = self._folder / f"map-{request.number}"
        folder.mkdir()
        message = {
            "id": request.number,
            "labels": str(labels),
            "view": request.view,
            "output": str(folder / "map.tif"),
            "confidence": str(folder / "confidence.tif"),
        }
        assert self._process.stdin is not None
        with suppress(OSError):  # It has crashed, which its listener reports.
            self._process.stdin.write(json.dumps(message).encode() + b"\n")
            self._process.stdin.flush()

    def _listen(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdout is not None
        other_lines: deque[str] = deque(maxlen=_KEPT_LINES)
        with process.stdout:
            for line in (raw.decode(errors="replace").strip() for raw in process.stdout):
                event = parse_object(line) or {}
                if "id" in event:
                    self.answered.emit(self._checked(event))
                elif event.get("event", "error") == "error":
                    other_lines.append(event.get("message", line))
        status = process.wait()
        if not self._closing.isCanceled():
            message = explain_failure(self._program, status, list(other_lines))
            self.answered.emit({"event": "crash", "message": message})

    def _checked(self, event: JsonObject) -> JsonObject:
        """Return the event in the dialog's terms. A map of other classes becomes a refusal."""
        exported = self._exported.get(event["id"])
        if event["event"] == "map" and exported:
            try:
                check_classes_read(event["classes"], exported.classes)
            except QgsProcessingException as error:
                return {"event": "refusal", "id": event["id"], "message": str(error)}
        return {
            **event,
            "output": str(self._folder / f"map-{event['id']}" / "map.tif"),
            "message": in_dialog_terms(event.get("message", ""), self._terms),
            "warnings": [in_dialog_terms(text, self._terms) for text in event.get("warnings", [])],
        }
