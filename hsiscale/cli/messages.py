"""Progress, warnings and errors on standard error, for a person or for a program."""

import json
import logging
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from hsiscale.engine.progress import Advance, Stage, showing, terminal_bar, throttled
from hsiscale.errors import redact, shown_warnings, warnings_to
from hsiscale.options import Console

log = logging.getLogger("hsiscale")

_LOG_EVERY = 10  # Seconds between the lines of a stage in a batch job.
_JSON_EVERY = 0.1  # Seconds.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # But for tab and newline.


def say(console: Console, event: str, message: str) -> None:
    """Print an "info", "warning" or "error", without secrets or what a terminal would obey."""
    message = _CONTROL_CHARACTERS.sub("?", redact(message))
    if console.progress == "json":
        emit({"event": event, "message": message})
    else:
        _print_line(message if event == "info" else f"{event}: {message}")


def emit(event: Mapping[str, object]) -> None:
    _print_line(json.dumps(event))


def _print_line(line: str) -> None:
    sys.stderr.write(line + "\n")  # In one call, so that threads cannot mix their lines.
    sys.stderr.flush()


class _Handler(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        event = "error" if record.levelno >= logging.ERROR else "info"
        say(self._console, event, record.getMessage())


@contextmanager
def messages(console: Console, warned: list[str]) -> Iterator[None]:
    """Send the log, progress and warnings to standard error, and list the warnings in `warned`."""

    def show_warning(message: str) -> None:
        if message not in warned:
            warned.append(message)
            say(console, "warning", message)

    handler = _Handler(console)
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda *_, **__: None  # Those of libraries are for programmers.
        stack.enter_context(warnings_to(show_warning))
        stack.callback(shown_warnings.reset, shown_warnings.set(warned))
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.WARNING if console.quiet else logging.INFO)
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)
        if console.progress == "json":
            stack.enter_context(showing(progress_json))
        elif sys.stderr.isatty() and not console.quiet:
            stack.enter_context(showing(terminal_bar))
        else:
            stack.enter_context(showing(_progress_lines))
        yield


@contextmanager
def _progress_lines(stage: Stage) -> Iterator[Advance]:
    def show(done: int) -> None:
        if done < stage.steps:
            log.info(f"{stage.heading}: {done:,} of {stage.steps:,}")

    log.info(f"{stage.heading}...")
    yield throttled(show, _LOG_EVERY)


@contextmanager
def progress_json(stage: Stage) -> Iterator[Advance]:
    """Report a stage's start and end, and its steps no more often than a bar could show them."""

    def report(steps_done: int) -> None:
        event = {
            "event": "progress",
            "stage": stage.title,
            "number": stage.number,
            "stages": stage.last,
            "done": min(steps_done, stage.steps),
            "total": stage.steps,
        }
        emit(event)

    report(0)
    yield throttled(report, _JSON_EVERY)
    report(stage.steps)
