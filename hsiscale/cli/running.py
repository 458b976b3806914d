"""What surrounds every command: messages, progress, signals and the exit code."""

import json
import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict

import typer

from hsiscale.cli.messages import messages, say
from hsiscale.cli.parameters import Computing, Console
from hsiscale.cli.repeats import check_repeats
from hsiscale.errors import HsiscaleError, SettingsError
from hsiscale.jobs import JsonObject
from hsiscale.wording import in_command

_EXIT_ERROR = 2
_EXIT_SIGNAL = 128  # Plus the signal's number, as in a shell.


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
        with in_command(), ExitStack() as stack:
            stack.enter_context(messages(console, warned))
            check_repeats()
            if console.progress not in (None, "json"):
                raise SettingsError(f"--progress can only be json, not {console.progress!r}.")
            for number in (signal.SIGINT, signal.SIGTERM):
                previous_handler = signal.signal(number, _stop)
                stack.callback(signal.signal, number, previous_handler)
            if computing and any(asdict(computing).values()):
                from hsiscale.engine.cluster import resources

                stack.enter_context(resources(**asdict(computing)))
            yield result.update
    except HsiscaleError as error:
        say(console, "error", error.args[0])
        raise typer.Exit(_EXIT_ERROR) from None
    except MemoryError:
        say(console, "error", "Out of memory. Try a smaller --chunk, fewer --threads, or --memory.")
        raise typer.Exit(_EXIT_ERROR) from None
    except _Stopped as stopped:
        say(console, "info", "Stopped. Run the same command with --resume to continue.")
        raise typer.Exit(_EXIT_SIGNAL + stopped.number) from None
    if console.json:
        print(json.dumps(result | {"warnings": warned}, allow_nan=False))
    else:
        show(result)
    if result.get("failed"):
        say(
            console,
            "error",
            f"{len(result['failed'])} of the scenes failed, and any others are done.",
        )
        raise typer.Exit(_EXIT_ERROR)
