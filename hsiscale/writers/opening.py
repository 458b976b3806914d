"""Choosing the writer for each output, and putting the outputs in place together."""

import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hsiscale.storage.paths import suffix
from hsiscale.writers.rasters import Raster, Writer


@contextmanager
def open_writers(rasters: Sequence[Raster], folder: Path) -> Iterator[list[Writer]]:
    """None of the files is put in place until all of them are whole."""
    with ExitStack() as stack:
        opened: list[Writer] = []
        for raster in rasters:
            own = folder / uuid.uuid4().hex
            own.mkdir()
            stack.callback(shutil.rmtree, own, ignore_errors=True)
            if suffix(raster.target) == ".zarr":
                from hsiscale.writers.zarr_store import ZarrWriter

                opened.append(ZarrWriter(raster, own))
            else:
                from hsiscale.writers.geotiff import CogWriter

                opened.append(CogWriter(raster, own))
            stack.callback(opened[-1].close)
        yield opened
        for writer in opened:
            writer.finish()
        for writer in reversed(opened):
            writer.publish()
