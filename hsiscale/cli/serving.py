"""The live map's conversation with the QGIS plugin: lines of JSON, over standard input and error.

A request has an `id`, the `view` as a box, and the files `labels`, `output` and `confidence`. Its
answers carry that `id`: a `map` and then its `places`, or else a `refusal`. Only the newest request
is begun, and one with other labels ends the work on the last. The process ends with its input.
"""

import gc
import json
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from hsiscale.cli.messages import emit
from hsiscale.engine.progress import Advance, Stage, showing
from hsiscale.errors import HsiscaleError, redact, warnings_to
from hsiscale.storage import handles
from hsiscale.workflow import JsonObject
from hsiscale.workflow.live import LiveMap, places_in_doubt


class _SupersededError(Exception):
    pass


class _Requests:
    """Keeps the newest line of standard input."""

    def __init__(self) -> None:
        self.newest: JsonObject = {}
        self._arrived = threading.Event()
        # On Windows, loading a library waits for any thread that is reading standard input.
        pipe = os.dup(0)
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        threading.Thread(target=self._listen, args=(pipe,), daemon=True).start()

    def next(self, after: JsonObject) -> JsonObject:
        while self.newest is after or not self.newest:
            self._arrived.wait()
            self._arrived.clear()
        return self.newest

    def _listen(self, pipe: int) -> None:
        """The input also ends if QGIS crashes. Nothing here is worth waiting for then."""
        try:
            with open(pipe, "rb") as lines:
                for line in lines:
                    self.newest = json.loads(line)
                    self._arrived.set()
        finally:
            os._exit(0)


def serve(live: LiveMap) -> NoReturn:
    requests = _Requests()
    request: JsonObject = {}

    def give_way() -> None:
        if requests.newest["labels"] != request["labels"]:
            raise _SupersededError

    @contextmanager
    def giving_way(stage: Stage) -> Iterator[Advance]:
        give_way()
        yield give_way

    while True:
        request = requests.next(after=request)
        with suppress(_SupersededError), showing(giving_way):
            _answer(live, request)
        handles.forget_all()  # The plugin deletes the earlier maps.
        if requests.newest is request:
            gc.collect(0)


def _answer(live: LiveMap, request: JsonObject) -> None:
    files = request["output"], request["confidence"]
    warnings: list[str] = []
    try:
        with warnings_to(lambda message: warnings.append(redact(message))):
            summary = live.update(request["labels"], request["view"], *files)
        emit({"event": "map", "id": request["id"], "warnings": warnings, **summary})
        emit({"event": "places", "id": request["id"], "places": places_in_doubt(*files)})
    except HsiscaleError as error:
        emit({"event": "refusal", "id": request["id"], "message": redact(error.args[0])})
