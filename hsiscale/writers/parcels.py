"""Encoded blocks on their way from the jobs that make them to the jobs that assemble the files."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from hsiscale.errors import InterruptionError
from hsiscale.grid import Window
from hsiscale.storage.depots import Depot, Span
from hsiscale.writers.rasters import Block, Layout


class Writing(NamedTuple):
    """What every job knows of the outputs. The first depot is on the client's disk."""

    layouts: tuple[Layout, ...]
    depots: tuple[Depot, ...] = ()


class Entry(NamedTuple):
    """Where the bytes of a block, or of a fragment of it, are to be found.

    Attributes:
        fragment: The pixels that these bytes hold, or None if they are the encoded block.
        checksum: Taken by the job that made them.
        depot, file: Where their parcel was left.
    """

    block: Block
    fragment: Window | None
    start: int
    size: int
    checksum: int
    depot: int = 0
    file: int = 0


class Parcel(NamedTuple):
    """What a job returns.

    Attributes:
        areas: The windows of pixels that it was given.
        content: The bytes of its entries, or none once they are in a depot. As an array, Dask
            moves them without a copy.
        counts: Its pixels of each class, in the legend's order, or the sums of their fractions.
        filled: How many of those pixels lacked a date.
    """

    areas: list[Window]
    entries: list[Entry]
    content: np.ndarray
    counts: np.ndarray
    filled: int = 0

    def left_in(self, depots: Sequence[Depot], depot: int) -> "Parcel":
        file = depots[depot].put(self.content.data)
        entries = [entry._replace(depot=depot, file=file) for entry in self.entries]
        return self._replace(entries=entries, content=np.zeros(0, np.uint8))

    def left_if_possible(self, depots: Sequence[Depot]) -> "Parcel":
        """Leave the bytes in the last depot that takes them, or else keep them for the client."""
        for depot in reversed(range(len(depots))):
            with suppress(OSError, InterruptionError):
                if depots[depot].is_within_reach():
                    return self.left_in(depots, depot)
        return self


def checksum_of(content: bytes) -> int:
    return xxh3_64_intdigest(content) >> 1  # To fit the journal's signed integers.


def read_entries(depots: Sequence[Depot], entries: Sequence[Entry]) -> list[bytes]:
    """Return the entries' bytes, checked against their checksums."""
    contents: dict[Entry, bytes] = {}
    for number in {entry.depot for entry in entries}:
        if number >= len(depots) or not depots[number].is_within_reach():
            raise OSError("its unfinished parts are out of reach")
        own = [entry for entry in entries if entry.depot == number]
        spans = [Span(entry.file, entry.start, entry.size) for entry in own]
        contents.update(zip(own, depots[number].read(spans), strict=True))
    if any(checksum_of(content) != entry.checksum for entry, content in contents.items()):
        raise OSError("part of the file was lost")
    return [contents[entry] for entry in entries]
