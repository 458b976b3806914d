"""Progress bars for calls from Python, in a notebook or a terminal."""

import html
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Protocol

from hsiscale.engine.progress import Advance, Stage, showing, terminal_bar, throttled
from hsiscale.storage import handles

_NOTEBOOK_REFRESH_SECONDS = 0.2


@contextmanager
def with_progress() -> Iterator[None]:
    """Show the stages of a block, or of a function that `@with_progress()` decorates.

    Nothing is shown in a log file or a pipe, from other threads, whose bars would garble one
    another, or if the `hsiscale` logger was itself set to WARNING or above.

    At the end it closes the files that this thread kept open, since Windows could not remove them.
    """
    silenced = logging.getLogger("hsiscale").level > logging.INFO
    is_shown = not silenced and threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        stack.callback(handles.forget)
        if is_shown and _in_notebook():
            stack.enter_context(showing(_NotebookBar().show))
        elif is_shown and sys.stderr and sys.stderr.isatty():
            stack.enter_context(showing(terminal_bar))
        yield


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")  # A notebook has imported it already.
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _ProgressOutput(Protocol):
    """An output of a notebook's cell, which can be replaced."""

    def update(self, content: dict[str, str], *, raw: bool) -> None: ...


class _NotebookBar:
    """One output that shows each stage in turn. It is plain HTML, as rich's would need widgets."""

    def __init__(self) -> None:
        self._output: _ProgressOutput | None = None

    @contextmanager
    def show(self, stage: Stage) -> Iterator[Advance]:
        self._draw(stage, done=0)
        try:
            yield throttled(partial(self._draw, stage), _NOTEBOOK_REFRESH_SECONDS)
        finally:
            self._replace(markup="", text="")

    def _draw(self, stage: Stage, done: int) -> None:
        bar = f'<progress value="{done}" max="{stage.steps}"></progress>'
        self._replace(
            markup=f"{bar} {html.escape(stage.heading)}",
            text=f"{stage.heading}: {done:,} of {stage.steps:,}",
        )

    def _replace(self, *, markup: str, text: str) -> None:
        content = {"text/html": markup, "text/plain": text}
        if self._output is None:
            display = sys.modules["IPython.display"].display
            self._output = display(content, raw=True, display_id=True)
        else:
            self._output.update(content, raw=True)
