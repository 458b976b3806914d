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
from hsiscale.storage.depots import BucketDepot, Depot
from hsiscale.storage.journal import Journal
from hsiscale.storage.parts import Upload
from hsiscale.version import __version__
from hsiscale.writers import geotiff
from hsiscale.writers.joining import join_all
from hsiscale.writers.parcels import Writing
from hsiscale.writers.rasters import Layout, Raster
from hsiscale.writers.spool import Spool

log = logging.getLogger(__name__)

MAP_JOURNAL = "map-0.resume"
_DEPOT = "blocks.resume"
_JOURNAL_FORMAT = "format 2"


@contextmanager
def writing_rasters(
    title: str, rasters: Sequence[Raster], folder: Path, job: Mapping[str, str], areas: int
) -> Iterator[Spool]:
    """Yield a spool for the parcels of so many areas, and make the files from it at the end.

    None of the files is put in place until all of them are whole. The spool starts with the blocks
    that an interrupted run left in the folder, and refuses those of another `job`.
    """
    kinds = [(raster.variable, raster.dtype.name, raster.is_zarr) for raster in rasters]
    described = {**job, "outputs": repr(kinds), "version": f"{__version__}, {_JOURNAL_FORMAT}"}
    journal = Journal(folder / MAP_JOURNAL, described)
    with stage(title, areas) as advance, ExitStack() as stack:
        depots = stack.enter_context(_depots(folder, rasters[0], journal))
        spool = Spool(Writing(tuple(map(Layout.of, rasters)), depots), journal, advance)
        if spool.done:
            log.info(f"Resuming: {len(spool.done):,} of {areas:,} tiles are already done.")
        yield spool
        join_all(spool)
        steps = [_assemble(raster, output, spool, stack) for output, raster in enumerate(rasters)]
        for publish in reversed(steps):  # The map is last.
            publish()
        # Freeing gigabytes takes the system a while, which the client can spend on another scene.
        size = sum(entry.size for entry in spool.blocks.values())
        spool.copy_out([Job(Depot.remove_if_within_reach, (depots[0],))], size)


@contextmanager
def _depots(folder: Path, first: Raster, journal: Journal) -> Iterator[tuple[Depot, ...]]:
    """Yield one in the workspace, and one in the bucket if workers are to write there."""
    depots = [Depot.make(folder / _DEPOT)]
    # Threads have no need of it, but may be resuming what workers began.
    wants_bucket = _can_upload_parts(first) and (active_client() or len(journal))
    if wants_bucket and (in_bucket := BucketDepot.beside(first.target)):
        depots.append(in_bucket)
    may_resume = True
    try:
        yield tuple(depots)
        may_resume = False
    except HsiscaleError as error:
        may_resume = isinstance(error, InterruptionError)
        raise
    finally:
        for depot in depots:
            # The workspace sees to its own depot, if that has anything to resume from.
            if not len(journal) or (isinstance(depot, BucketDepot) and not may_resume):
                depot.remove()


def _can_upload_parts(raster: Raster) -> bool:
    return raster.target.startswith("s3://") and not raster.is_zarr


def _assemble(raster: Raster, output: int, spool: Spool, stack: ExitStack) -> Callable[[], None]:
    """Make an output whole, and return what puts it in place."""
    # Named afresh, since a worker of a run that was killed may still be writing to its folder.
    folder = outputs.workspace_of(raster.target) / uuid.uuid4().hex[:8]
    folder.mkdir()
    if raster.is_zarr:
        from hsiscale.writers import zarr_store  # It loads xarray, which a GeoTIFF has no need of.

        path = zarr_store.assemble(raster, output, spool, folder)
        return partial(outputs.publish, path, raster.target)
    upload = None
    if _can_upload_parts(raster) and len(spool.writing.depots) > 1:
        upload = Upload.begin(raster.target)
        stack.callback(upload.abort)
    return partial(geotiff.publish, raster, geotiff.assemble(raster, output, spool, folder, upload))
