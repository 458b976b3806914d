"""A range of indices that kernels can pass to one another."""

from typing import NamedTuple


class Span(NamedTuple):
    """The indices from `start` up to, but not including, `stop`."""

    start: int
    stop: int
