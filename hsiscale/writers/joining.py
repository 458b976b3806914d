"""Jobs that finish the blocks which no single job filled: seams, and the coarser overviews."""

from collections.abc import Sequence

from hsiscale.engine.scheduling import Job, scenes_at_once, stream_results, task_slots
from hsiscale.writers.blocks import join_fragments
from hsiscale.writers.encoded_batches import BlockEntry, EncodedBatch, read_entries
from hsiscale.writers.rasters import Block, BlockLayout
from hsiscale.writers.staging import Staging, run_on_workers_or_locally

_MOST_JOB_BYTES = 8 << 20  # Of blocks before they are encoded. Dask warns of larger tasks.
_MOST_BYTES_IN_FLIGHT = 256 << 20
_FEW_BLOCKS = 16 + 4 + 1  # Three levels under one root are quicker in one job than shared out.


def join_all(staging: Staging) -> None:
    """Turn all the staging's fragments into blocks. Each round leaves some of a coarser level."""
    while staging.fragments:
        _join_round(staging)


def _join_round(staging: Staging) -> None:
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
