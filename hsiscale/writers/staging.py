"""The client's share of writing: it notes where jobs left their bytes, and has those joined."""

import math
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from itertools import chain, tee
from typing import TypeVar

import numpy as np

from hsiscale.engine.progress import Advance
from hsiscale.engine.scheduling import Job, scenes_at_once, stream_results, task_slots
from hsiscale.errors import InterruptionError
from hsiscale.grid import Window
from hsiscale.storage.journal import Journal
from hsiscale.writers.blocks import join_fragments, no_counts
from hsiscale.writers.encoded_batches import BlockEntry, EncodedBatch, Writing, read_entries
from hsiscale.writers.rasters import Block, BlockLayout

Result = TypeVar("Result")

_FEW_BYTES = 2 << 20  # The client copies so many in less time than a task would cost it.
_MOST_JOBS_IN_A_TASK = 32
_NO_FRAGMENT = Window(0, 0, 0, 0)  # Stands for None in the journal.
_MOST_JOB_BYTES = 8 << 20  # Of blocks before they are encoded. Dask warns of larger tasks.
_MOST_BYTES_IN_FLIGHT = 256 << 20
_FEW_BLOCKS = 16 + 4 + 1  # Three levels under one root are quicker in one job than shared out.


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

    def extend(self, batches: Generator[EncodedBatch, None, None]) -> None:
        with closing(batches):
            for batch in batches:
                self.append(batch)

    def append(self, batch: EncodedBatch) -> None:
        if len(batch.content):
            self.is_shared = False
            batch = batch.left_in(self.writing.block_stores, 0)
        # An encoded batch of joined fragments has no areas. A run that resumes joins them again.
        if batch.areas:
            self._journal[str(len(self._journal))] = _as_record(batch)
        self._note(batch)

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
        results = run_on_workers_or_locally(Job(_in_turn, (run,)) for run in runs)
        return list(chain.from_iterable(results))

    def _note(self, batch: EncodedBatch) -> None:
        self.done.update(batch.areas)
        for _ in batch.areas:
            self._advance()
        self.counts += batch.counts
        self.filled += batch.filled
        for entry in batch.entries:
            if entry.fragment is None:
                self.blocks[entry.block] = entry
            else:
                self.fragments.setdefault(entry.block, []).append(entry)

    def _recover(self, journal: Journal) -> None:
        batches = [_from_record(*journal[key]) for key in journal]
        checks = [Job(_are_sound, (self.writing, tuple(batch.entries))) for batch in batches]
        files = []
        for batch, check, is_sound in zip(batches, checks, stream_results(checks), strict=True):
            # Areas repeat if an earlier run found an encoded batch damaged, and made it again.
            if self.done.isdisjoint(batch.areas) and (is_sound or check()):
                self._note(batch)
                files += [entry.file for entry in batch.entries[:1]]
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


def _as_record(batch: EncodedBatch) -> list[np.ndarray]:
    rows = [(*block, *(part or _NO_FRAGMENT), *place) for block, part, *place in batch.entries]
    return [np.array(batch.areas), np.array(rows, np.int64), batch.counts, np.array(batch.filled)]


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


def join_round(staging: Staging) -> None:
    """Finish blocks that no single job filled. A round may leave fragments of a coarser level."""
    least_jobs = task_slots() // scenes_at_once()
    work: dict[Block, list[BlockEntry]] = {}
    for output, layout in enumerate(staging.writing.layouts):
        if waiting := [block for block in staging.fragments if block.output == output]:
            for root, blocks in _plan_jobs(layout, waiting, least_jobs).items():
                work[root] = [entry for block in blocks for entry in staging.fragments.pop(block)]

    if staging.is_shared:
        jobs = (Job(join_fragments, (staging.writing, root, work[root])) for root in work)
        staging.extend(run_on_workers_or_locally(jobs))
        return

    def job(root: Block) -> Job[EncodedBatch]:
        contents = read_entries(staging.writing.block_stores, work[root])
        return Job(join_fragments, (staging.writing, root, work[root], contents))

    largest = max(sum(entry.size for entry in entries) for entries in work.values())
    most_in_flight = _MOST_BYTES_IN_FLIGHT // (largest * scenes_at_once())
    staging.extend(stream_results(map(job, work), most_in_flight))


def _plan_jobs(
    layout: BlockLayout, waiting: Sequence[Block], least_jobs: int
) -> dict[Block, list[Block]]:
    """Group blocks under roots of the coarsest level that leaves enough jobs, and none too large.

    Blocks that are coarser than the roots are left for the next round.
    """
    finest = min(block.level for block in waiting)
    groups = _under_roots(waiting, finest)
    for level in range(finest + 1, layout.halvings_to(layout.side) + 1):
        coarser = _under_roots(waiting, level)
        most_blocks = max(map(len, coarser.values()))
        too_large = most_blocks * layout.block_bytes > _MOST_JOB_BYTES
        too_few = len(coarser) < least_jobs and most_blocks > _FEW_BLOCKS
        if too_large or too_few:
            break
        groups = coarser
    return groups


def _under_roots(blocks: Sequence[Block], level: int) -> dict[Block, list[Block]]:
    groups: dict[Block, list[Block]] = {}
    for block in blocks:
        if block.level <= level:
            groups.setdefault(block.ancestor(level), []).append(block)
    return groups
