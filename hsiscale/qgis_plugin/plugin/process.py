"""One run of hsiscale: its events, its result, and stopping it."""

from __future__ import annotations

import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from qgis.core import QgsFeedback, QgsProcessingException
from qgis.PyQt.QtCore import QCoreApplication, QThread

from .program import REMEDY, Program

if TYPE_CHECKING:
    # What `--json` prints, or one line of `--progress json`.
    JsonObject = dict[str, Any]

_POLL_SECONDS = 0.1
_SECONDS_TO_STOP = 2  # After which it is killed.
_LINES_QUOTED = 8  # Of a run that fails without a message of its own.


def check_cancelled(feedback: QgsFeedback) -> None:
    if feedback.isCanceled():
        raise QgsProcessingException("Cancelled. Nothing was written.")


def run_program(
    program: Program,
    arguments: list[str],
    folder: Path,
    feedback: QgsFeedback,
    on_event: Callable[[JsonObject], None],
) -> JsonObject:
    """Run a command in a folder, pass on each of its events, and return its result.

    `on_event` is expected to raise at an error. However this ends, no process is left.
    """
    other_lines = []
    with tempfile.TemporaryFile() as printed:
        process = _start(program, [*arguments, "--json", "--progress", "json"], folder, printed)
        try:
            # A thread does the reading, so that Cancel is noticed while hsiscale is silent.
            lines: queue.Queue[str | None] = queue.Queue()
            threading.Thread(target=_read_lines, args=(process.stderr, lines), daemon=True).start()
            for line in iter(lambda: _next_line(lines, feedback), None):
                event = _parse_object(line)
                if event and "event" in event:
                    on_event(event)
                elif line:
                    other_lines.append(line)
            process.wait()
        finally:
            _stop(process)
        printed.seek(0)
        result = _parse_object(printed.read().decode(errors="replace"))
    if process.returncode or result is None:
        raise QgsProcessingException(_explain_failure(program, process.returncode, other_lines))
    return result


def _start(
    program: Program, arguments: list[str], folder: Path, stdout: IO[bytes]
) -> subprocess.Popen[bytes]:
    # Its scratch files go into the folder too, so that even a killed run leaves none.
    environment = {**program.environment, "TMPDIR": str(folder), "PYTHONUTF8": "1"}
    try:
        return subprocess.Popen(
            [*program.command, *arguments],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=subprocess.PIPE,
            start_new_session=True,  # On Unix, a process group that `_stop` can signal.
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise QgsProcessingException(
            f"hsiscale could not be started as {program.command[0]}: {error.strerror}. {REMEDY}"
        ) from None


def _read_lines(stream: IO[bytes], lines: queue.Queue[str | None]) -> None:
    """Queue each line of the stream, and None at its end."""
    with stream:
        for line in stream:
            lines.put(line.decode(errors="replace").strip())
    lines.put(None)


def _next_line(lines: queue.Queue[str | None], feedback: QgsFeedback) -> str | None:
    while True:
        application = QCoreApplication.instance()
        if QThread.currentThread() == application.thread():
            application.processEvents()  # A batch runs on this thread, and Cancel needs it too.
        check_cancelled(feedback)
        with suppress(queue.Empty):
            return lines.get(timeout=_POLL_SECONDS)


def _parse_object(text: str) -> JsonObject | None:
    try:
        value = json.loads(text)
    except ValueError:
        return None
    return value if isinstance(value, dict) else None


def _stop(process: subprocess.Popen[bytes]) -> None:
    """End the process, if it still runs, and all that it started."""
    if process.poll() is not None:
        return
    if sys.platform == "win32":
        subprocess.run(
            ["taskkill", "/T", "/F", "/PID", str(process.pid)],
            capture_output=True,
            creationflags=subprocess.CREATE_NO_WINDOW,
        )
    else:
        # macOS answers with PermissionError for a group whose members have all ended.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_TO_STOP)
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _explain_failure(program: Program, status: int, lines: list[str]) -> str:
    """Say what is known of a run that gave neither a result nor an error event."""
    if status < 0:
        return (
            f"hsiscale was ended from outside, by signal {-status}. If memory ran out, "
            "close other programs or choose fewer threads."
        )
    summary = f"{' '.join(program.command)} ended with status {status} and no result."
    advice = f"If hsiscale is missing there, or older than this plugin: {REMEDY}"
    return "\n".join([summary, *lines[-_LINES_QUOTED:], advice])
