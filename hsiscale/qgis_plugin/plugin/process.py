"""One run of a program: its events, its result, and stopping it."""

from __future__ import annotations

import io
import json
import os
import queue
import signal
import subprocess  # nosec B404  # hsiscale is a program of its own.
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Dict  # noqa: UP035

from qgis.core import QgsFeedback, QgsProcessingException
from qgis.PyQt.QtCore import QCoreApplication, QThread

from .program import NO_WINDOW, REMEDY, Program

# What `--json` prints, or one line of `--progress json`.
JsonObject = Dict[str, Any]  # noqa: UP006  # Before Python 3.9, `dict` takes no types.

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
    """Run one of hsiscale's commands, pass on each of its events, and return its result.

    `on_event` is expected to raise at an error.
    """
    other_lines = []

    def on_line(line: str) -> None:
        event = parse_object(line)
        if event and "event" in event:
            on_event(event)
        else:
            other_lines.append(line)

    command = [*program.command, *arguments, "--json", "--progress", "json"]
    with open(folder / "result.json", "w+b") as printed:
        status = run_lines(program._replace(command=command), folder, feedback, on_line, printed)
        printed.seek(0)
        result = parse_object(printed.read().decode(errors="replace"))
    if status or result is None:
        raise QgsProcessingException(explain_failure(program, status, other_lines))
    return result


def run_lines(
    program: Program,
    folder: Path,
    feedback: QgsFeedback,
    on_line: Callable[[str], None],
    stdout: IO[bytes] | None = None,
) -> int:
    """Run a program in a folder, pass on each line that it prints, and return its exit status.

    With a file for `stdout`, the lines are those of stderr. However it ends, no process is left.
    """
    process = start_program(program, folder, stdout)
    try:
        # A thread does the reading, so that Cancel is noticed while the program is silent.
        lines: queue.Queue[str | None] = queue.Queue()
        threading.Thread(target=_read_lines, args=(process, lines), daemon=True).start()
        for line in filter(None, iter(lambda: _next_line(lines, feedback), None)):
            on_line(line)
        return process.wait()
    finally:
        stop_program(process)


def start_program(
    program: Program, folder: Path, stdout: IO[bytes] | None, stdin: int = subprocess.DEVNULL
) -> subprocess.Popen[str]:
    # Its scratch files go into the folder too, so that even a killed run leaves none.
    variables = {"TMPDIR": str(folder), "PYTHONUTF8": "1", "PYTHONUNBUFFERED": "1"}
    try:
        return subprocess.Popen(  # nosec B603  # No shell reads the arguments.
            program.command,
            cwd=folder,
            env={**program.environment, **variables},
            stdin=stdin,
            stdout=stdout or subprocess.PIPE,
            stderr=subprocess.PIPE if stdout else subprocess.STDOUT,
            start_new_session=True,  # On Unix, a process group that `stop_program` can signal.
            creationflags=NO_WINDOW,
            encoding="utf-8",
            errors="replace",
        )
    except OSError as error:
        raise QgsProcessingException(
            f"hsiscale could not be started as {program.command[0]}: {error.strerror}. {REMEDY}"
        ) from None


def lines_of(process: subprocess.Popen[str]) -> Iterator[str]:
    with process.stdout or process.stderr or io.StringIO() as stream:
        yield from map(str.strip, stream)


def _read_lines(process: subprocess.Popen[str], lines: queue.Queue[str | None]) -> None:
    """Queue each line that it prints, and None at its end."""
    for line in lines_of(process):
        lines.put(line)
    lines.put(None)


def _next_line(lines: queue.Queue[str | None], feedback: QgsFeedback) -> str | None:
    while True:
        application = QCoreApplication.instance()
        if QThread.currentThread() == application.thread():
            application.processEvents()  # A batch runs on this thread, and Cancel needs it too.
        check_cancelled(feedback)
        with suppress(queue.Empty):
            return lines.get(timeout=_POLL_SECONDS)


def parse_object(text: str) -> JsonObject | None:
    try:
        value = json.loads(text)
    except ValueError:
        return None
    return value if isinstance(value, dict) else None


def stop_program(process: subprocess.Popen[str]) -> None:
    """End the process, if it still runs, and all that it started."""
    if process.poll() is not None:
        return
    if sys.platform == "win32":
        taskkill = os.path.expandvars(r"%SystemRoot%\System32\taskkill.exe")
        command = [taskkill, "/T", "/F", "/PID", str(process.pid)]
        subprocess.run(  # nosec B603  # The only argument that varies is a number.
            command, capture_output=True, creationflags=NO_WINDOW
        )
    else:
        # macOS answers with PermissionError for a group whose members have all ended.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_TO_STOP)
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def explain_failure(program: Program, status: int, lines: list[str]) -> str:
    """Say what is known of a run that gave neither a result nor an error event."""
    if status < 0:
        return (
            f"hsiscale was ended from outside, by signal {-status}. If memory ran out, "
            "close other programs or choose fewer threads."
        )
    summary = f"{' '.join(program.command)} ended with status {status} and no result."
    advice = f"If hsiscale is missing there, or older than this plugin: {REMEDY}"
    return "\n".join([summary, *lines[-_LINES_QUOTED:], advice])
