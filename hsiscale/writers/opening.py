"""Collecting the blocks of several rasters, and putting their files in place together."""

import logging
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import Job, active_client
from hsiscale.errors import HsiscaleError, InterruptionError
from hsiscale.storage import outputs
from hsiscale.storage.block_stores import BlockStore, BucketBlockStore
from hsiscale.storage.journal import Journal
from hsiscale.storage.parts import Upload
from hsiscale.version import __version__
from hsiscale.writers import geotiff
from hsiscale.writers.encoded_batches import Writing
from hsiscale.writers.rasters import BlockLayout, Raster
from hsiscale.writers.staging import Staging, join_round

log = logging.getLogger(__name__)

MAP_JOURNAL = "map-0.resume"
_BLOCK_STORE = "blocks.resume"
_JOURNAL_FORMAT = "format 3"


@contextmanager
def writing_rasters(
    title: str, rasters: Sequence[Raster], folder: Path, job: Mapping[str, str], areas: int
) -> Iterator[Staging]:
    """Stage the encoded batches of so many areas, and make the files from them at the end.

    None of the files is put in place until all are whole. Staging starts with the blocks
    that an interrupted run left in the folder, and refuses those of another `job`.
    """
    kinds = [(raster.variable, raster.dtype.name, raster.is_zarr) for raster in rasters]
    described = {**job, "outputs": repr(kinds), "version": f"{__version__}, {_JOURNAL_FORMAT}"}
    journal = Journal(folder / MAP_JOURNAL, described)
    with stage(title, areas) as advance, ExitStack() as stack:
        block_stores = stack.enter_context(_block_stores(folder, rasters[0], journal))
        writing = Writing(tuple(map(BlockLayout.of, rasters)), block_stores)
        staging = Staging(writing, journal, advance)
        if staging.done:
            log.info(f"Resuming: {len(staging.done):,} of {areas:,} tiles are already done.")
        yield staging
        while staging.fragments:
            join_round(staging)
        steps = [_assemble(raster, output, staging, stack) for output, raster in enumerate(rasters)]
        for publish in reversed(steps):  # The map is last.
            publish()
        # Freeing gigabytes takes the system a while, which the client can spend on another scene.
        size = sum(entry.size for entry in staging.blocks.values())
        staging.copy_out([Job(BlockStore.remove_if_within_reach, (block_stores[0],))], size)


@contextmanager
def _block_stores(
    folder: Path, first: Raster, journal: Journal
) -> Iterator[tuple[BlockStore, ...]]:
    """Yield one in the workspace, and one in the bucket if workers are to write there."""
    block_stores = [BlockStore.make(folder / _BLOCK_STORE)]
    # Threads have no need of it, but may be resuming what workers began.
    wants_bucket = _can_upload_parts(first) and (active_client() or len(journal))
    if wants_bucket and (in_bucket := BucketBlockStore.beside(first.destination)):
        block_stores.append(in_bucket)
    may_resume = True
    try:
        yield tuple(block_stores)
        may_resume = False
    except HsiscaleError as error:
        may_resume = isinstance(error, InterruptionError)
        raise
    finally:
        for block_store in block_stores:
            # The workspace sees to its own block store, if that has anything to resume from.
            if not len(journal) or (isinstance(block_store, BucketBlockStore) and not may_resume):
                block_store.remove()


def _can_upload_parts(raster: Raster) -> bool:
    return raster.destination.startswith("s3://") and not raster.is_zarr


def _assemble(
    raster: Raster, output: int, staging: Staging, stack: ExitStack
) -> Callable[[], None]:
    """Make an output whole, and return what puts it in place."""
    # Named afresh, since a worker of a run that was killed may still be writing to its folder.
    folder = outputs.workspace_of(raster.destination) / uuid.uuid4().hex[:8]
    folder.mkdir()
    if raster.is_zarr:
        from hsiscale.writers import zarr_store  # It loads xarray, which a GeoTIFF has no need of.

        path = zarr_store.assemble(raster, output, staging, folder)
        return partial(outputs.publish, path, raster.destination)
    upload = None
    if _can_upload_parts(raster) and len(staging.writing.block_stores) > 1:
        upload = Upload.begin(raster.destination)
        stack.callback(upload.abort)
    return geotiff.assemble(raster, output, staging, folder, upload)
