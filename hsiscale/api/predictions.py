"""Predictions as lazy DataArrays."""

import json
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from hsiscale.api.cubes import as_scene
from hsiscale.api.lazy import from_windows, new_name, on_grid_of, remembered
from hsiscale.grid import Window
from hsiscale.model.trained import Model
from hsiscale.prediction.maps import Prediction, prepare_prediction
from hsiscale.prediction.matching import Match, match_bands, rescaled, warn_if_odd
from hsiscale.prediction.predictor import Predictor, make_predictor, predict_chunk
from hsiscale.prediction.tiling import Tile, chunk_shape, predict_pieces
from hsiscale.scenes.dataarray import find_dims
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.spectra import some_spectra


@dataclass(frozen=True)
class Predicted:
    prediction: Prediction
    layer: str
    attrs: dict[str, Any]


def predicted(
    model: Model, cube: xr.DataArray, layer: str, resample: bool, min_confidence: float
) -> xr.DataArray:
    scene, side = as_scene(cube)
    if scene.reader.lazy:
        prediction, data = _over_graph(model, scene, layer, resample, min_confidence)
    else:
        prediction = prepare_prediction(model, scene, resample, min_confidence, side)
        data = _over_windows(prediction, layer)
    legend, raster = model.legend, prediction.raster(layer, "")
    attrs: dict[str, Any] = {key.lower(): value for key, value in raster.tags.items()}
    attrs["_FillValue"] = raster.dtype.type(raster.nodata)
    if layer == "classes":
        attrs["legend"] = json.dumps(legend.to_json())
    data = remembered(data, Predicted(prediction, layer, attrs))
    array = on_grid_of(cube, find_dims(cube), data, layer, ["class"] * (data.ndim - 2))
    array.attrs = attrs
    if layer == "probabilities":
        names = np.array(legend.names, object)
        array = array.assign_coords({"class": list(legend.codes), "class_name": ("class", names)})
    return array


def _leading(predictor: Predictor, layer: str) -> tuple[int, ...]:
    return (len(predictor.legend),) if layer == "probabilities" else ()


def _over_windows(prediction: Prediction, layer: str) -> da.Array:
    """Each task reads its own window of a file, or of an array in memory."""
    scene, predictor, raster = prediction.scene, prediction.predictor, prediction.raster(layer, "")
    leading = _leading(predictor, layer)

    def task(area: Window) -> Any:
        window = scene.clip(area.grown(predictor.halo))
        if window is None:
            return partial(np.full, (*leading, *area.shape), raster.nodata, raster.dtype)
        return partial(
            _tile, scene.piece(window, predictor.bands), predictor, Tile(area, window), layer
        )

    shape = chunk_shape(scene, predictor, prediction.side, layer != "classes")
    return from_windows(layer, scene.grid.window, shape, leading, raster.dtype, task)


def _tile(piece: Piece, predictor: Predictor, tile: Tile, layer: str) -> np.ndarray:
    result = predict_pieces([piece], predictor, [tile], (layer,))[0][0]
    return result if layer == "probabilities" else result[0]


def _over_graph(
    model: Model, scene: Scene, layer: str, resample: bool, min_confidence: float
) -> tuple[Prediction, da.Array]:
    """The caller's own Dask array is extended, and not computed unless its scaling is in doubt."""
    match = match_bands(model, scene, resample)
    converted = rescaled(model, scene, match)
    if np.array_equal(converted.matrix, match.matrix) and not converted.offset.any():
        prediction = Prediction(model, scene, make_predictor(model, match, min_confidence))
        check: Any = partial(_check, model, match, scene.nodata, scene.name)
    else:
        prediction, check = prepare_prediction(model, scene, resample, min_confidence), None
    predictor, halo = prediction.predictor, prediction.predictor.halo
    pixels = da.asarray(scene.piece(scene.grid.window, predictor.bands).source)
    # Dask can share edges only between chunks that are at least as large as the halo.
    chunks = [
        (sum(sizes),) if sum(sizes) < halo else da.overlap.ensure_minimum_chunksize(halo, sizes)
        for sizes in pixels.chunks[1:]
    ]
    depth = {axis: halo * (len(sizes) > 1) for axis, sizes in enumerate(chunks, 1)}
    grown = da.overlap.overlap(pixels.rechunk((-1, *chunks)), {0: 0} | depth, "none")
    leading, dtype = _leading(predictor, layer), prediction.raster(layer, "").dtype
    data = grown.map_blocks(
        _Block(predictor, scene.nodata, layer, chunks, check),
        name=new_name(layer),
        chunks=(leading or (1,), *chunks),
        meta=np.empty((0, 0, 0), dtype),
    )
    return prediction, data if leading else data[0]


def _check(model: Model, match: Match, nodata: float | None, name: str, pixels: np.ndarray) -> None:
    warn_if_odd(model, some_spectra(pixels, nodata, len(model.whitening.mean)), match, name)


class _Block:
    """Predicts one chunk from that chunk with its halo. The middle one also checks the values."""

    def __init__(
        self, predictor: Predictor, nodata: float | None, layer: str, chunks: Any, check: Any
    ) -> None:
        self.predictor, self.nodata, self.layer = predictor, nodata, layer
        self.chunks, self.check = chunks, check

    def __call__(self, pixels: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        (_, row, col), (heights, widths), halo = block_id, self.chunks, self.predictor.halo
        if self.check and (row, col) == (len(heights) // 2, len(widths) // 2):
            self.check(pixels)
        area = Window(0, heights[row], 0, widths[col]).moved(halo * (row > 0), halo * (col > 0))
        return predict_chunk(self.predictor, pixels, self.nodata, area, (self.layer,))[0]
