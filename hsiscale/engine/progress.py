"""Stages of long work, for whoever wants to show them."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

Result = TypeVar("Result")
# Called after each step of a stage.
Advance = Callable[[], None]


class Stage(NamedTuple):
    """`steps` is its length. Stages count from 1, up to `last` if the job said how many."""

    title: str
    steps: int
    number: int
    last: int | None

    @property
    def heading(self) -> str:
        return f"[{self.number}/{self.last}] {self.title}" if self.last else self.title


Display = Callable[[Stage], AbstractContextManager[Advance]]


@dataclass
class _Stages:
    display: Display
    count: int | None = None
    begun: int = 0
    busy: bool = False


_run: ContextVar[_Stages | None] = ContextVar("run", default=None)


@contextmanager
def showing(display: Display) -> Iterator[None]:
    """Show the stages of this block."""
    token = _run.set(_Stages(display))
    try:
        yield
    finally:
        _run.reset(token)


def unshown(function: Callable[[], Result]) -> Result:
    """Call a function in a context of its own, and show none of its stages."""
    _run.set(None)
    return function()


def expect_stages(count: int) -> None:
    """Say how many stages the job has left, so that they can be numbered."""
    if run := _run.get():
        run.count = run.begun + count


@contextmanager
def stage(title: str, steps: int) -> Iterator[Advance]:
    """Show a stage. Call what this yields after each step. A stage within another is not shown."""
    run = _run.get()
    if run is None or run.busy:
        yield lambda: None
        return
    run.begun += 1
    run.busy = True
    try:
        with run.display(Stage(title, steps, run.begun, run.count)) as advance:
            yield advance
    finally:
        run.busy = False


def throttled(show: Callable[[int], None], seconds: float) -> Advance:
    """Return an `Advance` that counts the steps, and shows the count at most every so often."""
    done = 0
    last_shown = time.monotonic()

    def advance() -> None:
        nonlocal done, last_shown
        done += 1
        if time.monotonic() - last_shown >= seconds:
            last_shown = time.monotonic()
            show(done)

    return advance


@contextmanager
def terminal_bar(stage: Stage) -> Iterator[Advance]:
    """A `Display` on standard error."""
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bars:
        task = bars.add_task(stage.heading, total=stage.steps)
        yield lambda: bars.advance(task)
