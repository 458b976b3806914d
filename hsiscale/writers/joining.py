"""Jobs that finish the blocks which no single job filled: seams, and the coarser overviews."""

from collections.abc import Sequence

from hsiscale.engine.scheduling import Job, scenes_at_once, stream_results, task_slots
from hsiscale.writers.blocks import join_fragments
from hsiscale.writers.parcels import Entry, Parcel, read_entries
from hsiscale.writers.rasters import Block, Layout
from hsiscale.writers.spool import Spool, there_or_here

_MOST_JOB_BYTES = 8 << 20  # Of blocks before they are encoded. Dask warns of larger tasks.
_MOST_BYTES_IN_FLIGHT = 256 << 20
_FEW_BLOCKS = 16 + 4 + 1  # Three levels under one root are quicker in one job than shared out.


def join_all(spool: Spool) -> None:
    """Turn all the spool's fragments into blocks. Each round leaves some of a coarser level."""
    while spool.fragments:
        _join_round(spool)


def _join_round(spool: Spool) -> None:
    least_jobs = task_slots() // scenes_at_once()
    work: dict[Block, list[Entry]] = {}
    for output, layout in enumerate(spool.writing.layouts):
        if waiting := [block for block in spool.fragments if block.output == output]:
            for root, blocks in _plan_jobs(layout, waiting, least_jobs).items():
                work[root] = [entry for block in blocks for entry in spool.fragments.pop(block)]

    if spool.is_shared:
        jobs = (Job(join_fragments, (spool.writing, root, work[root])) for root in work)
        spool.extend(there_or_here(jobs))
        return

    def job(root: Block) -> Job[Parcel]:
        contents = read_entries(spool.writing.depots, work[root])
        return Job(join_fragments, (spool.writing, root, work[root], contents))

    largest = max(sum(entry.size for entry in entries) for entries in work.values())
    most_in_flight = _MOST_BYTES_IN_FLIGHT // (largest * scenes_at_once())
    spool.extend(stream_results(map(job, work), most_in_flight))


def _plan_jobs(
    layout: Layout, waiting: Sequence[Block], least_jobs: int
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
