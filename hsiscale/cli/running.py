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
from typing import Any

import typer

from hsiscale.cli.options import Computing, Output
from hsiscale.errors import HsiscaleError, HsiscaleWarning, redact

Result = dict[str, Any]
log = logging.getLogger("hsiscale")
_LOG_EVERY = 10  # Seconds between the lines of a stage in a batch job.


class _Stopped(KeyboardInterrupt):
    """Carries a signal's number up through everything that has to be tidied."""


def _stop(number: int, frame: object) -> None:
    signal.signal(number, signal.SIG_DFL)  # A second one does not wait for the tidying.
    for name in ("asyncio", "distributed", "tornado"):  # They would report each task cut short.
        logging.getLogger(name).setLevel(logging.CRITICAL)
    raise _Stopped(number)


def _say(text: str) -> None:
    print(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", redact(text)), file=sys.stderr, flush=True)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(("error: " if record.levelno >= logging.ERROR else "") + record.getMessage())


@contextmanager
def running(
    out: Output, show: Callable[[Result], None], computing: Computing | None = None
) -> Iterator[Callable[[Result], None]]:
    """Yields a function that takes the job's result."""
    result: Result = {}
    warned: list[str] = []
    try:
        with ExitStack() as stack:
            stack.enter_context(_messages(out, warned))
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, _stop))
            if computing and any(asdict(computing).values()):
                from hsiscale.engine.cluster import resources

                stack.enter_context(resources(**asdict(computing)))
            yield result.update
    except HsiscaleError as error:
        _say(f"error: {error}")
        raise typer.Exit(2) from None
    except MemoryError:
        _say("error: Out of memory. Try a smaller --chunk, fewer --threads, or --memory.")
        raise typer.Exit(2) from None
    except _Stopped as stopped:
        _say("Stopped. Run the same command with --resume to continue.")
        raise typer.Exit(128 + stopped.args[0]) from None
    if out.json:
        print(json.dumps(result | {"warnings": warned}, allow_nan=False))
    else:
        show(result)
    if result.get("failed"):
        _say(f"error: {len(result['failed'])} of the scenes failed, and any others are done.")
        raise typer.Exit(2)


@contextmanager
def _messages(out: Output, warned: list[str]) -> Iterator[None]:
    from hsiscale.engine.progress import display

    def show_warning(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, HsiscaleWarning) and str(message) not in warned:
            warned.append(str(message))
            _say(f"warning: {message}")

    handler = _Handler()
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", HsiscaleWarning)
        warnings.showwarning = show_warning
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.WARNING if out.quiet else logging.INFO)
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)
        stage = _bar if sys.stderr.isatty() and not out.quiet else _lines
        stack.callback(display.reset, display.set(stage))
        yield


@contextmanager
def _bar(title: str, total: int | None) -> Iterator[Callable[[], None]]:
    from rich import progress
    from rich.console import Console

    columns = *progress.Progress.get_default_columns(), progress.TimeElapsedColumn()
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bars:
        task = bars.add_task(title, total=total)
        yield lambda: bars.advance(task)


@contextmanager
def _lines(title: str, total: int | None) -> Iterator[Callable[[], None]]:
    log.info(f"{title}...")
    done, last = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, last
        done += 1
        if time.monotonic() - last >= _LOG_EVERY:
            last = time.monotonic()
            log.info(f"{title}: {done:,} of {total:,}" if total else f"{title}: {done:,}")

    yield advance
