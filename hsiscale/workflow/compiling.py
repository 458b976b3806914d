"""`compile`: a tiny job that calls every kernel, so that a first real job finds them compiled."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from hsiscale.engine.progress import stage
from hsiscale.errors import warn, warnings_to
from hsiscale.kernels.jit.cache import writable_folder
from hsiscale.kernels.raw_pixels import NATIVE_TYPES
from hsiscale.labels.pixels import Labels
from hsiscale.legend import Legend
from hsiscale.options import MapOptions, Replacing, Settings
from hsiscale.prediction.maps import prepare_prediction
from hsiscale.scenes.arrays.dataarray import from_dataarray
from hsiscale.scenes.combining.canvas import training_canvas
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import Outputs
from hsiscale.workflow import JsonObject
from hsiscale.workflow.fitting import Training, fit
from hsiscale.workflow.mapping import save_map

_SIDE = 32
_BANDS = 8
_CLASSES = 3
_FIELD = 4  # Pixels on a side.


def compile_kernels() -> JsonObject:
    """Train on a made-up scene, and map it in each type of pixel that the kernels read."""
    rng = np.random.default_rng(0)
    rows, cols = np.indices((_SIDE, _SIDE), np.int32)
    classes = (rows // _FIELD + cols // _FIELD) % _CLASSES
    spectra = rng.uniform(80, 160, (_CLASSES, _BANDS))
    pixels = spectra[classes] + rng.normal(0, 15, (_SIDE, _SIDE, _BANDS))
    chosen = rng.random(classes.shape) < 0.1
    legend = Legend.of(range(_CLASSES))
    labels = Labels(rows[chosen], cols[chosen], classes[chosen].astype(np.uint16), legend)
    scenes = [_scene(pixels.astype(dtype)) for dtype in NATIVE_TYPES]

    with (
        stage("Compiling", 2 + len(scenes)) as advance,
        _silent(),
        tempfile.TemporaryDirectory(prefix="hsiscale-") as folder,
    ):
        canvas = training_canvas(scenes[:1])
        fit(Training(canvas, labels, Settings(preset="paper", iterations=1)))
        advance()
        fitted = fit(Training(canvas, labels, Settings(smoothing=1)))
        fitted.warn_of_missing_classes()
        fitted.estimate(MapOptions())
        advance()
        for number, scene in enumerate(scenes):
            outputs = Outputs([], Replacing())
            target = outputs.claim(os.path.join(folder, f"{number}.tif"), (".tif",))
            whole = Extent(scene.grid.window)
            prediction = prepare_prediction(fitted.model, scene, MapOptions(), whole)
            with outputs.holding([target]):
                save_map(prediction, {"classes": target}, outputs)
            advance()
    kept_in = writable_folder()
    if kept_in is None:
        warn("No folder can keep the kernels. Set NUMBA_CACHE_DIR to one that can be written.")
    return {"output": kept_in and str(kept_in)}


def _scene(pixels: np.ndarray) -> Scene:
    return from_dataarray(xr.DataArray(pixels, dims=("y", "x", "band")), "the made-up scene")


@contextmanager
def _silent() -> Iterator[None]:
    """Keep back what a job would say of its scene and its labels."""
    logging.disable(logging.INFO)
    try:
        with warnings_to(lambda message: None):
            yield
    finally:
        logging.disable(logging.NOTSET)
