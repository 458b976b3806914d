"""Encoded blocks on their way from the jobs that make them to the jobs that assemble the files."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from hsiscale.errors import InterruptionError
from hsiscale.grid import Window
from hsiscale.storage.block_stores import BlockStore
from hsiscale.writers.rasters import Block, BlockLayout


class Writing(NamedTuple):
    """What every job knows of the outputs. The first block store is on the client's disk."""

    layouts: tuple[BlockLayout, ...]
    block_stores: tuple[BlockStore, ...] = ()


class BlockEntry(NamedTuple):
    """Where the bytes of a block, or of a fragment of it, are to be found.

    Attributes:
        fragment: The pixels that these bytes hold, or None if they are the encoded block.
        checksum: Taken by the job that made them.
        block store, file: Where their encoded batch was left.
    """

    block: Block
    fragment: Window | None
    start: int
    size: int
    checksum: int
    block_store: int = 0
    file: int = 0


class EncodedBatch(NamedTuple):
    """What a job returns.

    Attributes:
        areas: The windows of pixels that it was given.
        content: The bytes of its entries, or none once they are in a block store. As an array, Dask
            moves them without a copy.
        counts: Its pixels of each class, in the legend's order, or the sums of their fractions.
            Of a quantity, it has one count of the pixels with a value.
        filled: How many of those pixels lacked a date.
    """

    areas: list[Window]
    entries: list[BlockEntry]
    content: np.ndarray
    counts: np.ndarray
    filled: int = 0

    def left_in(self, block_stores: Sequence[BlockStore], block_store: int) -> "EncodedBatch":
        file = block_stores[block_store].put(self.content.data)
        entries = [entry._replace(block_store=block_store, file=file) for entry in self.entries]
        return self._replace(entries=entries, content=np.zeros(0, np.uint8))

    def left_if_possible(self, block_stores: Sequence[BlockStore]) -> "EncodedBatch":
        """Leave the bytes in the last block store that takes them, or keep them for the client."""
        for block_store in reversed(range(len(block_stores))):
            with suppress(OSError, InterruptionError):
                if block_stores[block_store].is_within_reach():
                    return self.left_in(block_stores, block_store)
        return self


def checksum_of(content: bytes) -> int:
    return xxh3_64_intdigest(content) >> 1  # To fit the journal's signed integers.


def read_entries(block_stores: Sequence[BlockStore], entries: Sequence[BlockEntry]) -> list[bytes]:
    """Return the entries' bytes, checked against their checksums."""
    contents: dict[BlockEntry, bytes] = {}
    for number in {entry.block_store for entry in entries}:
        if number >= len(block_stores) or not block_stores[number].is_within_reach():
            raise OSError("its unfinished parts are out of reach")
        in_store = [entry for entry in entries if entry.block_store == number]
        spans = [(entry.file, entry.start, entry.size) for entry in in_store]
        contents.update(zip(in_store, block_stores[number].read(spans), strict=True))
    if any(checksum_of(content) != entry.checksum for entry, content in contents.items()):
        raise OSError("part of the file was lost")
    return [contents[entry] for entry in entries]
