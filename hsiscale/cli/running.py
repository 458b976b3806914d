"""What surrounds every command: messages, progress, signals and the exit code."""

import json
import logging
import re
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict

import typer

from hsiscale.cli.options import Computing, Console
from hsiscale.engine.progress import Advance, Stage, showing
from hsiscale.errors import HsiscaleError, HsiscaleWarning, redact, shown_warnings
from hsiscale.jobs import JsonObject

log = logging.getLogger("hsiscale")
_LOG_EVERY = 10  # Seconds between the lines of a stage in a batch job.
_EXIT_ERROR = 2
_EXIT_SIGNAL = 128  # Plus the signal's number, as in a shell.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # But for tab and newline.


class _Stopped(KeyboardInterrupt):
    """Carries a signal's number up through everything that has to be tidied."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def _stop(number: int, frame: object) -> None:
    signal.signal(number, signal.SIG_DFL)  # A second one does not wait for the tidying.
    for name in ("asyncio", "distributed", "tornado"):  # They would report each task cut short.
        logging.getLogger(name).setLevel(logging.CRITICAL)
    raise _Stopped(number)


def _say(text: str) -> None:
    """Print to standard error, without secrets or characters that a terminal would obey."""
    print(_CONTROL_CHARACTERS.sub("?", redact(text)), file=sys.stderr, flush=True)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "error: " if record.levelno >= logging.ERROR else ""
        _say(prefix + record.getMessage())


@contextmanager
def running(
    console: Console, show: Callable[[JsonObject], None], computing: Computing | None = None
) -> Iterator[Callable[[JsonObject], None]]:
    """Surround a command's job, and yield the function to which it hands its result.

    The result is printed, by `show` or as JSON, once any cluster has closed. An error for users
    becomes one line and an exit code.
    """
    result: JsonObject = {}
    warned: list[str] = []
    try:
        with ExitStack() as stack:
            stack.enter_context(_messages(console, warned))
            for number in (signal.SIGINT, signal.SIGTERM):
                previous_handler = signal.signal(number, _stop)
                stack.callback(signal.signal, number, previous_handler)
            if computing and any(asdict(computing).values()):
                from hsiscale.engine.cluster import resources

                stack.enter_context(resources(**asdict(computing)))
            yield result.update
    except HsiscaleError as error:
        _say(f"error: {error}")
        raise typer.Exit(_EXIT_ERROR) from None
    except MemoryError:
        _say("error: Out of memory. Try a smaller --chunk, fewer --threads, or --memory.")
        raise typer.Exit(_EXIT_ERROR) from None
    except _Stopped as stopped:
        _say("Stopped. Run the same command with --resume to continue.")
        raise typer.Exit(_EXIT_SIGNAL + stopped.number) from None
    if console.json:
        print(json.dumps(result | {"warnings": warned}, allow_nan=False))
    else:
        show(result)
    if result.get("failed"):
        _say(f"error: {len(result['failed'])} of the scenes failed, and any others are done.")
        raise typer.Exit(_EXIT_ERROR)


@contextmanager
def _messages(console: Console, warned: list[str]) -> Iterator[None]:
    """Send the log, progress and warnings to standard error, and list the warnings in `warned`."""

    def show_warning(
        message: Warning | str, category: type[Warning], *where: object, **more: object
    ) -> None:
        if issubclass(category, HsiscaleWarning) and str(message) not in warned:
            warned.append(str(message))
            _say(f"warning: {message}")

    handler = _Handler()
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", HsiscaleWarning)
        warnings.showwarning = show_warning
        stack.callback(shown_warnings.reset, shown_warnings.set(warned))
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.WARNING if console.quiet else logging.INFO)
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)
        interactive = sys.stderr.isatty() and not console.quiet
        stack.enter_context(showing(_progress_bar if interactive else _progress_lines))
        yield


@contextmanager
def _progress_bar(stage: Stage) -> Iterator[Advance]:
    from rich import console, progress

    columns = *progress.Progress.get_default_columns(), progress.TimeElapsedColumn()
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bars:
        task = bars.add_task(stage.heading, total=stage.steps)
        yield lambda: bars.advance(task)


@contextmanager
def _progress_lines(stage: Stage) -> Iterator[Advance]:
    log.info(f"{stage.heading}...")
    done = 0
    last_logged = time.monotonic()

    def advance() -> None:
        nonlocal done, last_logged
        done += 1
        if time.monotonic() - last_logged >= _LOG_EVERY:
            last_logged = time.monotonic()
            log.info(f"{stage.heading}: {done:,} of {stage.steps:,}")

    yield advance
