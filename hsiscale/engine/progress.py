"""Stages of long work, for whoever wants to show them."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]


@contextmanager
def _silent(title: str, total: int | None) -> Iterator[Advance]:
    yield lambda: None


display: ContextVar[Display] = ContextVar("display", default=_silent)


def stage(title: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """Enter a stage, and call what it yields after each step."""
    return display.get()(title, total)
