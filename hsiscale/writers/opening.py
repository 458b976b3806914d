"""Collecting the blocks of several rasters, and putting their files in place together."""

import logging
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from hsiscale.engine.progress import stage
from hsiscale.storage import outputs
from hsiscale.storage.journal import Journal
from hsiscale.version import __version__
from hsiscale.writers import geotiff
from hsiscale.writers.joining import join_all
from hsiscale.writers.rasters import ChunkFolder, Layout, Raster
from hsiscale.writers.spool import Spool

log = logging.getLogger(__name__)

MAP_JOURNAL = "map-0.resume"


@contextmanager
def writing_rasters(
    title: str, rasters: Sequence[Raster], folder: Path, job: Mapping[str, str], areas: int
) -> Iterator[Spool]:
    """Yield a spool for the parcels of so many areas, and make the files from it at the end.

    None of the files is put in place until all of them are whole. The spool starts with the blocks
    that an interrupted run left in the folder, and refuses those of another `job`.
    """
    kinds = [(raster.variable, raster.dtype.name, raster.is_zarr) for raster in rasters]
    journal = Journal(folder / MAP_JOURNAL, {**job, "outputs": repr(kinds), "version": __version__})

    def place_for(name: str) -> Path:
        return journal.path.with_stem(f"{journal.path.stem}-{name}")

    layouts = [
        Layout.of(raster, _chunk_folder(place_for(str(output))) if raster.is_zarr else None)
        for output, raster in enumerate(rasters)
    ]
    with (
        stage(title, areas) as advance,
        closing(Spool(place_for("blocks"), layouts, journal, advance)) as spool,
    ):
        if spool.done:
            log.info(f"Resuming: {len(spool.done):,} of {areas:,} tiles are already done.")
        yield spool
        join_all(spool)
        paths = [_assemble(raster, output, spool) for output, raster in enumerate(rasters)]
    for raster, path in reversed(list(zip(rasters, paths, strict=True))):  # The map is last.
        if raster.is_zarr:
            outputs.publish(path, raster.target)
        else:
            geotiff.publish(raster, path)


def _chunk_folder(path: Path) -> ChunkFolder:
    path.mkdir(exist_ok=True)
    token = path / f"{uuid.uuid4().hex}.token"
    token.touch()
    return ChunkFolder(str(path), str(token))


def _assemble(raster: Raster, output: int, spool: Spool) -> Path:
    folder = outputs.workspace_of(raster.target) / "assembled"
    folder.mkdir()
    if not raster.is_zarr:
        return geotiff.assemble(raster, output, spool, folder)
    from hsiscale.writers import zarr_store  # It loads xarray, which a GeoTIFF need not wait for.

    return zarr_store.assemble(raster, output, spool, folder)
