"""Stages of long work, for whoever wants to show them."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

# Called after each step of a stage.
Advance = Callable[[], None]
# Shows a stage, given its title and its number of steps if that is known.
Display = Callable[[str, int | None], AbstractContextManager[Advance]]


@contextmanager
def _silent(title: str, total: int | None) -> Iterator[Advance]:
    yield lambda: None


display: ContextVar[Display] = ContextVar("display", default=_silent)


def stage(title: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """Return a context that shows a stage. Call what it yields after each step."""
    return display.get()(title, total)
