"""The live map's conversation with the QGIS plugin: lines of JSON, over standard input and error.

A request has an `id`, the `view` as a box, and the files `labels`, `output` and `confidence`. Its
answers carry that `id`: a `map` and then its `places`, or else a `refusal`. A newer request ends
the work on an older one, which then gets no answer. The process ends with its standard input.
"""

import gc
import json
import os
import queue
import sys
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


def serve(live: LiveMap) -> NoReturn:
    requests: queue.SimpleQueue[JsonObject] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()

    def give_way() -> None:
        if not requests.empty():
            raise _SupersededError

    @contextmanager
    def giving_way(stage: Stage) -> Iterator[Advance]:
        give_way()
        yield give_way

    while True:
        request = requests.get()
        with suppress(_SupersededError), showing(giving_way):
            give_way()
            _answer(live, request)
        handles.forget_all()  # The plugin deletes the earlier maps.
        if requests.empty():
            gc.collect()


def _listen(requests: queue.SimpleQueue[JsonObject]) -> None:
    """The input also ends if QGIS crashes. Nothing here is worth waiting for then."""
    try:
        # Unbuffered and apart from `sys.stdin`, whose lock this thread must not hold at exit.
        with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as lines:
            for line in lines:
                requests.put(json.loads(line))
    finally:
        os._exit(0)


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
