"""One warm hsiscale process, and the threads that talk to it, so that QGIS never waits."""

from __future__ import annotations

import itertools
import json
import os
import queue
import shutil
import subprocess  # nosec B404  # hsiscale is a program of its own.
import tempfile
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from qgis.core import QgsFeedback, QgsProcessingUtils
from qgis.PyQt.QtCore import QObject, pyqtSignal

from ..process import explain_failure, lines_of, parse_object, start_program, stop_program
from ..program import Program
from ..vectors import Snapshot, write_snapshot

if TYPE_CHECKING:
    from ..process import JsonObject

_KEPT_LINES = 20
_WHERE_OPTIONS_GO = " Options go under the arrow beside Open a scene."
_SECONDS_TO_CLOSE = 5
_EACH_IS_ANSWERED = ("patch", "colours")  # Of any other kind, only the newest request is.


class Edition(NamedTuple):
    """The labels after an edit."""

    number: int
    snapshot: Snapshot
    field: str
    style: bytes


class _Request(NamedTuple):
    kind: str
    arguments: JsonObject
    on_answer: Callable[[JsonObject], None]
    on_refusal: Callable[[str], None]


class Connection(QObject):
    """It starts the process again after a crash, and repeats the requests that were waiting.

    Attributes:
        folder: For its files, which go when it closes, with any other folders in `leftovers`.
        progress: Of the stage that is under way, if that is worth showing.
    """

    changed = pyqtSignal()
    crashed = pyqtSignal(str)
    _heard = pyqtSignal(object)

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.folder = Path(
            tempfile.mkdtemp(prefix="hsiscale-", dir=QgsProcessingUtils.tempFolder())
        )
        self.leftovers: list[Path] = []
        self.progress = ""
        self._program = program
        self._numbers = itertools.count(1)
        self._waiting: dict[int, _Request] = {}
        self._has_just_crashed = False
        self._layer_names: dict[str, str] = {}  # By the exported file, as messages call it.
        self._process: subprocess.Popen[str] | None = None
        self._closing = QgsFeedback()
        self._to_send: queue.Queue[int | None] = queue.Queue()
        self._heard.connect(self._on_event)
        self._sender = threading.Thread(target=self._send_requests, daemon=True)
        self._sender.start()

    def ask(
        self,
        kind: str,
        on_answer: Callable[[JsonObject], None],
        on_refusal: Callable[[str], None],
        **arguments: object,
    ) -> None:
        """Call the workflow. An `Edition` as `labels` reaches it as a file and a field."""
        if kind not in _EACH_IS_ANSWERED:
            self.forget(kind)
        number = next(self._numbers)
        self._waiting[number] = _Request(kind, arguments, on_answer, on_refusal)
        self._to_send.put(number)
        self.changed.emit()

    def forget(self, *kinds: str) -> None:
        self._waiting = {n: one for n, one in self._waiting.items() if one.kind not in kinds}

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting)

    def waits_for(self, kind: str) -> bool:
        return any(request.kind == kind for request in self._waiting.values())

    def refuse_all(self, message: str) -> None:
        waiting, self._waiting = self._waiting, {}
        for request in waiting.values():
            request.on_refusal(message)

    def close(self, wait: bool) -> None:
        self._waiting = {}
        self._closing.cancel()
        self._to_send.put(None)
        if wait:
            self._sender.join(_SECONDS_TO_CLOSE)

    def new_folder(self, kind: str, number: int) -> Path:
        folder = self.folder / f"{kind}-{number}"
        folder.mkdir(exist_ok=True)
        return folder

    def remove_folders(self, kind: str, before: int) -> None:
        for folder in self.folder.glob(f"{kind}-*"):
            if int(folder.name.partition("-")[2]) < before:
                shutil.rmtree(folder, ignore_errors=True)

    def _on_event(self, event: JsonObject) -> None:
        if event["event"] == "crash":
            self._recover(event["message"])
        elif event["event"] == "progress":
            self.progress = f"{event['stage']}… {event['done'] / max(event['total'], 1):.0%}"
        elif event["id"] in self._waiting:
            request = self._waiting.pop(event["id"])
            self.progress, self._has_just_crashed = "", False
            if event["event"] == "answer":
                warnings = [*map(self._shortened, event["warnings"])]
                request.on_answer({**event, "warnings": warnings})
            else:
                message = self._shortened(event["message"])
                request.on_refusal(message + _WHERE_OPTIONS_GO * (" --" in message))
        self.changed.emit()

    def _recover(self, message: str) -> None:
        """Start again at once, unless that is what has just failed."""
        if self._has_just_crashed:
            self.refuse_all(message)
        else:
            self.crashed.emit(message)
        self._has_just_crashed = True
        for number in self._waiting:
            self._to_send.put(number)

    def _shortened(self, message: str) -> str:
        """Call the labels by their layer, and the scene's files without their folders."""
        for file, name in list(self._layer_names.items()):
            message = message.replace(file, f"“{name}”")
        for folder in {
            os.path.dirname(path) for path in self._program.command[1:] if os.path.isabs(path)
        }:
            message = message.replace(folder + os.sep, "")
        return message

    def _send_requests(self) -> None:
        exported: dict[int, str] = {}
        for number in iter(self._to_send.get, None):
            request = self._waiting.get(number)
            if request is None:
                continue
            try:
                arguments = dict(request.arguments)
                edition = arguments.get("labels")
                if isinstance(edition, Edition):
                    if edition.number not in exported:
                        exported[edition.number] = self._export(edition)
                    arguments["labels"] = [exported[edition.number], edition.field]
                self._send({"id": number, "ask": request.kind, "arguments": arguments})
            except Exception as error:  # Whatever it is, this thread must live to tell of it.
                self._heard.emit({"event": "refusal", "id": number, "message": str(error)})
        if self._process:
            stop_program(self._process)
        for folder in (self.folder, *self.leftovers):
            shutil.rmtree(folder, ignore_errors=True)

    def _export(self, labels: Edition) -> str:
        folder = self.new_folder("labels", labels.number)
        path = write_snapshot(labels.snapshot, folder, labels.field, labels.style, self._closing)
        self._layer_names = {os.path.join(folder.name, path.name): labels.snapshot.name}
        return str(path)

    def _send(self, request: JsonObject) -> None:
        if self._process is None or self._process.poll() is not None:
            self._process = start_program(self._program, self.folder, None, subprocess.PIPE)
            threading.Thread(target=self._listen, args=(self._process,), daemon=True).start()
        with suppress(OSError):  # It has crashed, which its listener reports.
            print(json.dumps(request), file=self._process.stdin, flush=True)

    def _listen(self, process: subprocess.Popen[str]) -> None:
        other_lines: deque[str] = deque(maxlen=_KEPT_LINES)
        for line in lines_of(process):
            event = parse_object(line) or {}
            if "id" in event or event.get("event") == "progress":
                self._heard.emit(event)
            elif event.get("event", "error") == "error":
                other_lines.append(event.get("message", line))
        status = process.wait()
        if not self._closing.isCanceled():
            message = explain_failure(self._program, status, list(other_lines))
            self._heard.emit({"event": "crash", "message": message})
