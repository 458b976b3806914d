"""Collecting the blocks of several rasters, and putting their files in place together."""

import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from hsiscale.storage import outputs
from hsiscale.storage.journal import Journal
from hsiscale.writers import geotiff, zarr_store
from hsiscale.writers.joining import join_all
from hsiscale.writers.rasters import ChunkFolder, Layout, Raster
from hsiscale.writers.spool import Spool


@contextmanager
def writing_rasters(
    rasters: Sequence[Raster], folder: Path, journal: Journal | None = None
) -> Iterator[Spool]:
    """Yield a spool for the jobs' parcels, and make the files from it when the block ends.

    None of the files is put in place until all of them are whole. With a journal, the blocks are
    kept beside it, and the spool starts with those of an interrupted run.
    """
    scratch = folder / uuid.uuid4().hex
    scratch.mkdir()

    def place_for(name: str) -> Path:
        if journal is None:
            return scratch / name
        return journal.path.with_stem(f"{journal.path.stem}-{name}")

    try:
        layouts = [
            Layout.of(raster, _chunk_folder(place_for(str(output))) if raster.is_zarr else None)
            for output, raster in enumerate(rasters)
        ]
        with closing(Spool(place_for("blocks"), layouts, journal)) as spool:
            yield spool
            join_all(spool)
            paths = [
                _assemble(raster, output, spool, scratch) for output, raster in enumerate(rasters)
            ]
        for raster, path in reversed(list(zip(rasters, paths, strict=True))):  # The map is last.
            if raster.is_zarr:
                outputs.publish(path, raster.target)
            else:
                geotiff.publish(raster, path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _chunk_folder(path: Path) -> ChunkFolder:
    path.mkdir(exist_ok=True)
    token = path / f"{uuid.uuid4().hex}.token"
    token.touch()
    return ChunkFolder(str(path), str(token))


def _assemble(raster: Raster, output: int, spool: Spool, scratch: Path) -> Path:
    folder = scratch / f"output-{output}"
    folder.mkdir()
    assemble = zarr_store.assemble if raster.is_zarr else geotiff.assemble
    return assemble(raster, output, spool, folder)
