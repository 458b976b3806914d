"""The client's share of writing: it notes where the jobs have left their bytes."""

import math
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from itertools import chain, tee
from typing import TypeVar

import numpy as np

from hsiscale.engine.progress import Advance
from hsiscale.engine.scheduling import Job, stream_results, task_slots
from hsiscale.errors import InterruptionError
from hsiscale.grid import Window
from hsiscale.storage.journal import Journal
from hsiscale.writers.blocks import no_counts
from hsiscale.writers.encoded_batches import BlockEntry, EncodedBatch, Writing, read_entries
from hsiscale.writers.rasters import Block

Result = TypeVar("Result")

_FEW_BYTES = 2 << 20  # The client copies so many in less time than a task would cost it.
_MOST_JOBS_IN_A_TASK = 32
_NO_FRAGMENT = Window(0, 0, 0, 0)  # Stands for None in the journal.


class Staging:
    """The encoded blocks and fragments that have arrived.

    It starts from the encoded batches of an interrupted run whose bytes are still sound.

    Attributes:
        done: The areas whose pixels it has.
        counts: Their pixels of each class, in the legend's order.
        filled: How many of those pixels lacked a date.
        blocks: The entry of each encoded block.
        fragments: The entries of each block that has yet to be joined.
        is_shared: Whether every job so far could reach a block store.
    """

    def __init__(self, writing: Writing, journal: Journal, advance: Advance) -> None:
        self.writing = writing
        self.done: set[Window] = set()
        self.counts = no_counts(writing.layouts)
        self.filled = 0
        self.blocks: dict[Block, BlockEntry] = {}
        self.fragments: dict[Block, list[BlockEntry]] = {}
        self.is_shared = True
        self._journal = journal
        self._advance = advance
        self._recover(journal)

    def extend(self, encoded_batches: Generator[EncodedBatch, None, None]) -> None:
        with closing(encoded_batches):
            for encoded_batch in encoded_batches:
                self.append(encoded_batch)

    def append(self, encoded_batch: EncodedBatch) -> None:
        if len(encoded_batch.content):
            self.is_shared = False
            encoded_batch = encoded_batch.left_in(self.writing.block_stores, 0)
        # An encoded batch of joined fragments has no areas. A run that resumes joins them again.
        if encoded_batch.areas:
            self._journal[str(len(self._journal))] = [
                np.array(encoded_batch.areas),
                _as_table(encoded_batch.entries),
                encoded_batch.counts,
                np.array(encoded_batch.filled),
            ]
        self._note(encoded_batch)

    def entries_of(self, output: int) -> list[BlockEntry]:
        """Return an output's blocks in a COG's order: the coarsest level first, row by row."""
        blocks = [block for block in self.blocks if block.output == output]
        blocks.sort(key=lambda block: (-block.level, block.row, block.col))
        return [self.blocks[block] for block in blocks]

    def copy_out(self, jobs: Sequence[Job[Result]], size: int) -> list[Result]:
        """Run the jobs that copy so many bytes from the block stores into an output."""
        if not self.is_shared or size <= _FEW_BYTES:
            return _in_turn(jobs)
        step = min(math.ceil(len(jobs) / (2 * task_slots())), _MOST_JOBS_IN_A_TASK)
        runs = (tuple(jobs[first : first + step]) for first in range(0, len(jobs), step))
        return list(
            chain.from_iterable(run_on_workers_or_locally(Job(_in_turn, (run,)) for run in runs))
        )

    def _note(self, encoded_batch: EncodedBatch) -> None:
        self.done.update(encoded_batch.areas)
        for _ in encoded_batch.areas:
            self._advance()
        self.counts += encoded_batch.counts
        self.filled += encoded_batch.filled
        for entry in encoded_batch.entries:
            if entry.fragment is None:
                self.blocks[entry.block] = entry
            else:
                self.fragments.setdefault(entry.block, []).append(entry)

    def _recover(self, journal: Journal) -> None:
        encoded_batches = [_from_record(*journal[key]) for key in journal]
        checks = [
            Job(_are_sound, (self.writing, tuple(encoded_batch.entries)))
            for encoded_batch in encoded_batches
        ]
        files = []
        for encoded_batch, check, is_sound in zip(
            encoded_batches, checks, stream_results(checks), strict=True
        ):
            # Areas repeat if an earlier run found an encoded batch damaged, and made it again.
            if self.done.isdisjoint(encoded_batch.areas) and (is_sound or check()):
                self._note(encoded_batch)
                files += [entry.file for entry in encoded_batch.entries[:1]]
        for block_store in self.writing.block_stores:
            block_store.keep_only(files)


def run_on_workers_or_locally(jobs: Iterable[Job[Result]]) -> Generator[Result, None, None]:
    """Yield the results of jobs that use the block stores or the outputs.

    The client repeats one that fails to read or write. Perhaps only its worker was out of reach.
    """
    sent, kept = tee(jobs)
    with closing(stream_results(Job(_attempt, (job,)) for job in sent)) as outcomes:
        for outcome, job in zip(outcomes, kept, strict=True):
            yield outcome[0] if outcome else job()


def _in_turn(jobs: Sequence[Job[Result]]) -> list[Result]:
    return [job() for job in jobs]


def _attempt(job: Job[Result]) -> list[Result]:
    try:
        return [job()]
    except (OSError, InterruptionError):
        return []


def _are_sound(writing: Writing, entries: Sequence[BlockEntry]) -> bool:
    return bool(_attempt(Job(read_entries, (writing.block_stores, entries))))


def _as_table(entries: Sequence[BlockEntry]) -> np.ndarray:
    rows = [(*block, *(fragment or _NO_FRAGMENT), *place) for block, fragment, *place in entries]
    return np.array(rows, np.int64)


def _from_record(
    areas: np.ndarray, table: np.ndarray, counts: np.ndarray, filled: np.ndarray
) -> EncodedBatch:
    entries = []
    for output, level, row, col, top, bottom, left, right, *place in table.tolist():
        window = Window(top, bottom, left, right)
        fragment = None if window == _NO_FRAGMENT else window
        entries.append(BlockEntry(Block(output, level, row, col), fragment, *place))
    windows = [Window(*row) for row in areas.tolist()]
    return EncodedBatch(windows, entries, np.zeros(0, np.uint8), counts, int(filled))
