"""Predictions as lazy DataArrays."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from hsiscale.api.cubes import Cube, as_dataarray, as_scene, chosen_chunk, files_behind
from hsiscale.api.lazy import from_windows, new_name, on_grid_of, remembered
from hsiscale.api.provenance import remember_files
from hsiscale.grid import Window
from hsiscale.model.trained import Model
from hsiscale.prediction.maps import Prediction, prepare_prediction
from hsiscale.prediction.matching import Match, match_bands, rescaled, warn_if_odd
from hsiscale.prediction.predictor import PLAIN, MapRules, Predictor, make_predictor, predict_chunk
from hsiscale.prediction.tiling import Tile, chunk_shape, predict_pieces
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.spectra import some_spectra

ValueCheck = Callable[[np.ndarray], None]  # Warns if a chunk's pixels look wrong for the model.


@dataclass(frozen=True)
class PredictedLayer:
    """What a lazy prediction was made from, and the attributes that it was given."""

    prediction: Prediction
    layer: str
    attrs: dict[str, object]


def predict_layer(
    model: Model, cube: Cube, layer: str, *, resample: bool, rules: MapRules = PLAIN
) -> xr.DataArray:
    """Return the cube's "classes", "probabilities" or "dissimilarity" as a lazy array."""
    cube = as_dataarray(cube)
    scene = as_scene(cube)
    if scene.reader.lazy:
        prediction, check = _prepare_lazily(model, scene, resample, rules)
        data = _over_graph(prediction, layer, check)
    else:
        prediction = prepare_prediction(
            model, scene, resample=resample, rules=rules, side=chosen_chunk(cube)
        )
        data = _over_windows(prediction, layer)

    legend = model.legend
    raster = prediction.raster(layer, target="")
    attrs: dict[str, object] = {key.lower(): value for key, value in raster.tags.items()}
    attrs["_FillValue"] = raster.dtype.type(raster.nodata)
    if layer == "classes":
        attrs["legend"] = json.dumps(legend.to_json())
    data = remembered(data, PredictedLayer(prediction, layer, attrs))
    array = on_grid_of(cube, data, layer, leading=["class"] if layer == "probabilities" else [])
    array.attrs = attrs
    if layer == "probabilities":
        names = np.array(legend.names, object)
        array = array.assign_coords({"class": list(legend.codes), "class_name": ("class", names)})
    return remember_files(array, files_behind(cube))


def _leading_shape(predictor: Predictor, layer: str) -> tuple[int, ...]:
    """Return the shape of the layer's dimensions before y and x."""
    return (len(predictor.legend),) if layer == "probabilities" else ()


def _over_windows(prediction: Prediction, layer: str) -> da.Array:
    """Predict in tasks that each read their own window of a file, or of an array in memory."""
    scene = prediction.scene
    predictor = prediction.predictor
    raster = prediction.raster(layer, target="")
    leading = _leading_shape(predictor, layer)

    def task(area: Window) -> Callable[[], np.ndarray]:
        window = scene.clip(area.grown(predictor.halo))
        if window is None:
            return partial(np.full, (*leading, *area.shape), raster.nodata, raster.dtype)
        piece = scene.piece(window, predictor.bands)
        return partial(_predict_tile, piece, predictor, Tile(area, window), layer)

    shape = chunk_shape(
        scene, predictor, prediction.side, with_probabilities=layer == "probabilities"
    )
    return from_windows(
        layer, task, whole=scene.grid.window, chunk=shape, dtype=raster.dtype, leading=leading
    )


def _predict_tile(piece: Piece, predictor: Predictor, tile: Tile, layer: str) -> np.ndarray:
    (layers,) = predict_pieces([piece], predictor, [tile], (layer,))
    (result,) = layers
    return result if layer == "probabilities" else result[0]


def _prepare_lazily(
    model: Model, scene: Scene, resample: bool, rules: MapRules
) -> tuple[Prediction, ValueCheck | None]:
    """Prepare for the caller's Dask array without computing it, unless its scaling is in doubt.

    The check of its values is then put off, and returned for a task to make.
    """
    match = match_bands(model, scene, resample)
    converted = rescaled(model, scene, match)
    same_scaling = np.array_equal(converted.matrix, match.matrix) and not converted.offset.any()
    if not same_scaling:
        checked = prepare_prediction(model, scene, resample=resample, rules=rules)
        return checked, None
    prediction = Prediction(model, scene, make_predictor(model, match, rules))
    return prediction, partial(_check_values, model, match, scene.nodata, scene.name)


def _check_values(
    model: Model, match: Match, nodata: float | None, name: str, pixels: np.ndarray
) -> None:
    steps = len(model.whitening.mean)
    warn_if_odd(model, some_spectra(pixels, nodata, steps), match, name)


def _over_graph(prediction: Prediction, layer: str, check: ValueCheck | None) -> da.Array:
    """Predict by extending the caller's own Dask graph, in chunks that overlap by the halo."""
    scene = prediction.scene
    predictor = prediction.predictor
    halo = predictor.halo
    pixels = da.asarray(scene.piece(scene.grid.window, predictor.bands).source)
    _, heights, widths = pixels.chunks
    heights = _no_smaller_than(halo, heights)
    widths = _no_smaller_than(halo, widths)
    depth = {0: 0, 1: halo if len(heights) > 1 else 0, 2: halo if len(widths) > 1 else 0}
    with_halos = da.overlap.overlap(pixels.rechunk((-1, heights, widths)), depth, boundary="none")
    leading = _leading_shape(predictor, layer)
    predict_block = _BlockPredictor(
        predictor, layer, nodata=scene.nodata, heights=heights, widths=widths, check=check
    )
    data = with_halos.map_blocks(
        predict_block,
        name=new_name(layer),
        chunks=(leading or (1,), heights, widths),
        meta=np.empty((0, 0, 0), prediction.raster(layer, target="").dtype),
    )
    return data if leading else data[0]


def _no_smaller_than(halo: int, sizes: tuple[int, ...]) -> tuple[int, ...]:
    """Join small chunks, since Dask shares edges only between those as large as the halo."""
    if sum(sizes) < halo:
        return (sum(sizes),)
    return da.overlap.ensure_minimum_chunksize(halo, sizes)


class _BlockPredictor:
    """Predicts one chunk from that chunk with its halo. The middle one also checks the values."""

    def __init__(
        self,
        predictor: Predictor,
        layer: str,
        *,
        nodata: float | None,
        heights: Sequence[int],
        widths: Sequence[int],
        check: ValueCheck | None,
    ) -> None:
        self.predictor = predictor
        self.layer = layer
        self.nodata = nodata
        self.heights = heights
        self.widths = widths
        self.check = check

    def __call__(self, pixels: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        _, row, col = block_id
        if self.check and (row, col) == (len(self.heights) // 2, len(self.widths) // 2):
            self.check(pixels)
        # There is no halo beyond the cube's own edges.
        top = self.predictor.halo if row > 0 else 0
        left = self.predictor.halo if col > 0 else 0
        area = Window(top, top + self.heights[row], left, left + self.widths[col])
        (result,) = predict_chunk(self.predictor, pixels, self.nodata, area, (self.layer,))
        return result
