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
from hsiscale.writers.parcels import Entry, Parcel, Writing, read_entries
from hsiscale.writers.rasters import Block

Result = TypeVar("Result")

_FEW_BYTES = 2 << 20  # The client copies so many in less time than a task would cost it.
_MOST_JOBS_IN_A_TASK = 32
_NO_FRAGMENT = Window(0, 0, 0, 0)  # Stands for None in the journal.


class Spool:
    """The encoded blocks and fragments that have arrived.

    It starts from the parcels of an interrupted run whose bytes are still sound.

    Attributes:
        done: The areas whose pixels it has.
        counts: Their pixels of each class, in the legend's order.
        filled: How many of those pixels lacked a date.
        blocks: The entry of each encoded block.
        fragments: The entries of each block that has yet to be joined.
        is_shared: Whether every job so far could reach a depot.
    """

    def __init__(self, writing: Writing, journal: Journal, advance: Advance) -> None:
        self.writing = writing
        self.done: set[Window] = set()
        self.counts = no_counts(writing.layouts)
        self.filled = 0
        self.blocks: dict[Block, Entry] = {}
        self.fragments: dict[Block, list[Entry]] = {}
        self.is_shared = True
        self._journal = journal
        self._advance = advance
        self._recover(journal)

    def extend(self, parcels: Generator[Parcel, None, None]) -> None:
        with closing(parcels):
            for parcel in parcels:
                self.append(parcel)

    def append(self, parcel: Parcel) -> None:
        if len(parcel.content):
            self.is_shared = False
            parcel = parcel.left_in(self.writing.depots, 0)
        # A parcel of joined fragments has no areas. A run that resumes joins them again.
        if parcel.areas:
            self._journal[str(len(self._journal))] = [
                np.array(parcel.areas),
                _as_table(parcel.entries),
                parcel.counts,
                np.array(parcel.filled),
            ]
        self._note(parcel)

    def entries_of(self, output: int) -> list[Entry]:
        """Return an output's blocks in a COG's order: the coarsest level first, row by row."""
        blocks = [block for block in self.blocks if block.output == output]
        blocks.sort(key=lambda block: (-block.level, block.row, block.col))
        return [self.blocks[block] for block in blocks]

    def copy_out(self, jobs: Sequence[Job[Result]], size: int) -> list[Result]:
        """Run the jobs that copy so many bytes from the depots into an output."""
        if not self.is_shared or size <= _FEW_BYTES:
            return _in_turn(jobs)
        step = min(math.ceil(len(jobs) / (2 * task_slots())), _MOST_JOBS_IN_A_TASK)
        runs = (tuple(jobs[first : first + step]) for first in range(0, len(jobs), step))
        return list(chain.from_iterable(there_or_here(Job(_in_turn, (run,)) for run in runs)))

    def _note(self, parcel: Parcel) -> None:
        self.done.update(parcel.areas)
        for _ in parcel.areas:
            self._advance()
        self.counts += parcel.counts
        self.filled += parcel.filled
        for entry in parcel.entries:
            if entry.fragment is None:
                self.blocks[entry.block] = entry
            else:
                self.fragments.setdefault(entry.block, []).append(entry)

    def _recover(self, journal: Journal) -> None:
        parcels = [_from_record(*journal[key]) for key in journal]
        checks = [Job(_are_sound, (self.writing, tuple(parcel.entries))) for parcel in parcels]
        files = []
        for parcel, check, is_sound in zip(parcels, checks, stream_results(checks), strict=True):
            # Areas repeat if an earlier run found a parcel damaged, and made it again.
            if self.done.isdisjoint(parcel.areas) and (is_sound or check()):
                self._note(parcel)
                files += [entry.file for entry in parcel.entries[:1]]
        for depot in self.writing.depots:
            depot.keep_only(files)


def there_or_here(jobs: Iterable[Job[Result]]) -> Generator[Result, None, None]:
    """Yield the results of jobs that use the depots or the outputs.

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


def _are_sound(writing: Writing, entries: Sequence[Entry]) -> bool:
    return bool(_attempt(Job(read_entries, (writing.depots, entries))))


def _as_table(entries: Sequence[Entry]) -> np.ndarray:
    rows = [(*block, *(fragment or _NO_FRAGMENT), *place) for block, fragment, *place in entries]
    return np.array(rows, np.int64)


def _from_record(
    areas: np.ndarray, table: np.ndarray, counts: np.ndarray, filled: np.ndarray
) -> Parcel:
    entries = []
    for output, level, row, col, top, bottom, left, right, *place in table.tolist():
        window = Window(top, bottom, left, right)
        fragment = None if window == _NO_FRAGMENT else window
        entries.append(Entry(Block(output, level, row, col), fragment, *place))
    windows = [Window(*row) for row in areas.tolist()]
    return Parcel(windows, entries, np.zeros(0, np.uint8), counts, int(filled))
