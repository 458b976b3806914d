"""What surrounds every command: messages, progress, signals and the exit code."""

import _thread
import functools
import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import asdict
from typing import Any

import click

from hsiscale.cli.messages import messages, say
from hsiscale.cli.parameters import Command, Offered, arguments_for, filled, offered_by, offered_in
from hsiscale.errors import HsiscaleError, InterruptionError, SettingsError, forcing, redact
from hsiscale.options import Checks, Computing, Console, SceneOptions
from hsiscale.wording import in_command, quoted

Result = Mapping[str, Any]
Show = Callable[[Any], None]

_EXIT_ERROR = 2
_EXIT_SIGNAL = 128  # Plus the signal's number, as in a shell.
_SECONDS_TO_SIGNAL_AGAIN = 0.02  # One that came before the hook returned would be dropped too.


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
def _stopping_on_signals() -> Iterator[None]:
    """Python drops what is raised in a `__del__`, so a signal that lands in one is sent again."""
    usual_hook = sys.unraisablehook

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if isinstance(stopped := dropped.exc_value, _Stopped):
            signal.signal(stopped.number, _stop)
            again = functools.partial(_thread.interrupt_main, signal.Signals(stopped.number))
            threading.Timer(_SECONDS_TO_SIGNAL_AGAIN, again).start()
        else:
            usual_hook(dropped)

    with ExitStack() as stack:
        stack.callback(setattr, sys, "unraisablehook", usual_hook)
        sys.unraisablehook = hook
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, _stop))
        yield


def surrounded(
    job: Callable[..., Result], show: Show, computes: bool, kernels: str | None
) -> click.Command:
    """Return the command that runs a job, and shows its result."""
    offered = options_of(job, computes)

    def run(**given: Any) -> None:
        def work() -> Result:
            values = {
                one.parameter.name: one.value_in(given[one.parameter.name]) for one in offered
            }
            arguments = arguments_for(job, values)
            with (
                forcing(filled(Checks, values).force),
                _resources(filled(Computing, values)),
                _compiling(kernels),
            ):
                return job(**arguments)

        progress = given["progress"][-1] if given["progress"] else None
        _run(work, filled(Console, given | {"progress": progress}), show, "resume" in given)

    name, summary = job.__name__.replace("_", "-"), job.__doc__ or ""
    arguments = [one.argument for one in offered if one.argument and one.argument.help]
    explained = "\n\n".join([summary, *(f"{one.metavar}  {one.help}" for one in arguments)])
    parameters = [one.for_click() for one in offered]
    return Command(name, callback=run, params=parameters, help=explained, short_help=summary)


def options_of(job: Callable[..., Result], computes: bool) -> list[Offered]:
    """Return the job's options, the console's and, if it `computes`, those of the workers."""
    of_job = [one for one in offered_by(job) if one.group is not Console]
    # Only a job that reads a raster has checks.
    if any(one.group is SceneOptions for one in of_job):
        of_job += offered_in(Checks)
    return [*of_job, *(offered_in(Computing) if computes else ()), *offered_in(Console)]


def _resources(computing: Computing) -> AbstractContextManager[None]:
    if computing == Computing():
        return nullcontext()
    from hsiscale.engine.cluster import resources

    return resources(**asdict(computing))


def _compiling(kernels: str | None) -> AbstractContextManager[None]:
    if kernels is None:
        return nullcontext()
    from hsiscale.workflow.compiling import compiling_beside

    return compiling_beside(kernels)


def _run(work: Callable[[], Result], console: Console, show: Show, resumes: bool) -> None:
    """Do the work, and print its result. An error for users becomes a line and an exit code."""
    warned: list[str] = []
    advice = " With --resume, the same command keeps the work that is done." if resumes else ""
    # The plugin says how to repeat its runs, since their command names files that will be gone.
    line = os.environ.get("HSISCALE_COMMAND") or " ".join(
        ["hsiscale", *(quoted(redact(argument)) for argument in sys.argv[1:])]
    )
    try:
        with in_command(line), messages(console, warned), _stopping_on_signals():
            if console.progress not in (None, "json"):
                raise SettingsError(f"--progress can only be json, not {console.progress!r}.")
            result = work()
    except HsiscaleError as error:
        say(console, "error", error.args[0] + advice * isinstance(error, InterruptionError))
        raise SystemExit(_EXIT_ERROR) from None
    except MemoryError:
        say(console, "error", "Out of memory. Try a smaller --chunk, fewer --threads, or --memory.")
        raise SystemExit(_EXIT_ERROR) from None
    except _Stopped as stopped:
        say(console, "info", f"Stopped.{advice}")
        raise SystemExit(_EXIT_SIGNAL + stopped.number) from None
    if console.json:
        print(json.dumps({**result, "warnings": warned}, allow_nan=False))
    else:
        show(result)
    if result.get("failed"):
        say(
            console,
            "error",
            f"{len(result['failed'])} of the scenes failed, and any others are done.",
        )
        raise SystemExit(_EXIT_ERROR)
