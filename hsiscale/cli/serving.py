"""The panel's conversation with hsiscale: lines of JSON, over standard input and error.

A request has an `id`, the name of what to `ask`, and the `arguments` of that function. Its `answer`
or `refusal` carries the same `id`. Quick requests are all answered, on a thread of their own. Of
the others, only the newest of each kind is begun, and a change of the labels ends the work on the
last ones. The process ends with its input.
"""

import gc
import json
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import NoReturn

from hsiscale.cli.messages import emit, progress_json
from hsiscale.engine.progress import Advance, Stage, showing
from hsiscale.errors import HsiscaleError, redact, warnings_to
from hsiscale.storage import handles
from hsiscale.workflow import JsonObject
from hsiscale.workflow.live import checking
from hsiscale.workflow.live.mapping import LiveMap
from hsiscale.workflow.live.scene import LiveScene, colours

Functions = dict[str, Callable[..., JsonObject]]

_FOLLOW_THE_LABELS = ("map", "findings", "places")


class _SupersededError(Exception):
    pass


class _Requests:
    """Reads standard input. `labels` are those of the newest request that has any."""

    def __init__(self, quick: Functions) -> None:
        self.labels = None
        self.waiting: dict[str, JsonObject] = {}
        self._quick = quick
        self._arrived = threading.Event()
        # On Windows, loading a library waits for any thread that is reading standard input.
        pipe = os.dup(0)
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        threading.Thread(target=self._listen, args=(pipe,), daemon=True).start()

    def next(self, kinds: Functions) -> JsonObject:
        """Wait for a request, and take the one whose kind comes first."""
        while not self.waiting:
            self._arrived.wait()
            self._arrived.clear()
        return self.waiting.pop(next(kind for kind in kinds if kind in self.waiting))

    def _listen(self, pipe: int) -> None:
        """The input also ends if QGIS crashes. Nothing here is worth waiting for then."""
        quick_thread = ThreadPoolExecutor(1)
        try:
            with open(pipe, "rb") as lines:
                for request in map(json.loads, lines):
                    if request["ask"] in self._quick:
                        quick_thread.submit(_answer, self._quick, request, [])
                    else:
                        self.labels = request["arguments"].get("labels", self.labels)
                        self.waiting[request["ask"]] = request
                        self._arrived.set()
        finally:
            os._exit(0)


def serve(scene: LiveScene, live: LiveMap) -> NoReturn:
    requests = _Requests({"patch": scene.patch, "spectrum": scene.spectrum, "colours": colours})
    slow: Functions = {
        "open": scene.open,
        "write": live.write,
        "sample": checking.sample,
        "report": checking.score,
        "score": checking.score,
        "map": live.map,
        "findings": live.findings,
        "places": live.places,
    }

    def give_way() -> None:
        if requests.labels != request["arguments"]["labels"]:
            raise _SupersededError

    @contextmanager
    def giving_way(stage: Stage) -> Iterator[Advance]:
        give_way()
        yield give_way

    while True:
        request = requests.next(slow)
        warnings: list[str] = []
        display = giving_way if request["ask"] in _FOLLOW_THE_LABELS else progress_json
        with suppress(_SupersededError), showing(display), warnings_to(warnings.append):
            _answer(slow, request, warnings)
        handles.forget_all()  # The plugin deletes the earlier maps.
        if not requests.waiting:
            gc.collect(0)


def _answer(functions: Functions, request: JsonObject, warnings: list[str]) -> None:
    try:
        result = functions[request["ask"]](**request["arguments"])
        emit({"event": "answer", "id": request["id"], "warnings": warnings, **result})
    except _SupersededError:
        raise
    except Exception as error:  # The panel must hear of it, whatever it is.
        message = error.args[0] if isinstance(error, HsiscaleError) else repr(error)
        emit({"event": "refusal", "id": request["id"], "message": redact(message)})
