"""Predictions as lazy DataArrays."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from hsiscale.api.check_pixels import noting_check_pixels
from hsiscale.api.conversion import as_dataarray
from hsiscale.api.cubes import Cube, chosen_chunk, files_behind, for_classes, in_light_of
from hsiscale.api.lazy import from_windows, on_grid_of, remember_files, remembered
from hsiscale.engine.scheduling import in_dask_task
from hsiscale.errors import forcing
from hsiscale.grid import Window
from hsiscale.model.trained import Model
from hsiscale.options import MapOptions
from hsiscale.prediction.layers import Layer
from hsiscale.prediction.maps import Prediction, prepare_prediction
from hsiscale.prediction.predictor import Predictor, predict_chunk
from hsiscale.prediction.tiling import Tile, TileTask, chunk_shape
from hsiscale.scenes.arrays.dimensions import find_dims
from hsiscale.scenes.masks.extent import extent_files, place_extent, read_extent
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.spectra import Look
from hsiscale.storage.paths import PathLike
from hsiscale.storage.versions import Version, unchanged
from hsiscale.vectors.frames import GeoFrame

if TYPE_CHECKING:
    import shapely


ExtentLike: TypeAlias = "PathLike | Sequence[float] | GeoFrame | shapely.Geometry | None"
_CHUNKS_LOOKED_AT = 5  # Of the caller's graph, before any is predicted.


@dataclass(frozen=True)
class PredictedLayer:
    """What a lazy prediction was made from, and the attributes that it was given."""

    prediction: Prediction
    layer: Layer
    attrs: dict[str, object]


def predict_layer(
    model: Model, cube: Cube, layer: Layer, options: MapOptions, force: bool
) -> xr.DataArray:
    """Return a layer as a lazy array."""
    cube = for_classes(as_dataarray(cube), cube, model.legend)
    scene = in_light_of(model, cube)
    extent = place_extent(read_extent(options.extent, scene.grid), scene)
    options = replace(options, chunk=chosen_chunk(cube))
    with forcing(force):
        prediction = prepare_prediction(model, scene, options, extent, [layer])
    data = _over_graph(prediction, layer) if scene.reader.lazy else _over_windows(prediction, layer)

    legend = model.legend
    raster = prediction.raster(layer, "")
    attrs: dict[str, object] = {key.lower(): value for key, value in raster.tags.items()}
    attrs["_FillValue"] = raster.dtype.type(raster.nodata)
    if layer.has_codes:
        attrs["legend"] = legend_text = json.dumps(legend.to_json())
        data = noting_check_pixels(data, raster.grid, raster.tags, legend_text)
    data = remembered(data, PredictedLayer(prediction, layer, attrs))
    dimension, names = "quantity" if model.quantities else "class", np.array(legend.names, object)
    array = on_grid_of(_cropped(cube, prediction), data, layer.name, [dimension][: data.ndim - 2])
    array.attrs = attrs
    if layer.per_class and model.quantities:
        array = array.assign_coords(quantity=names if len(names) > 1 else names[0])
    elif layer.per_class:
        array = array.assign_coords({"class": list(legend.codes), "class_name": ("class", names)})
    return remember_files(array, [*files_behind(cube), *extent_files(options.extent)])


def _cropped(cube: xr.DataArray, prediction: Prediction) -> xr.DataArray:
    """Return the part of the cube that the map covers, for its coordinates."""
    if not prediction.is_cropped:
        return cube
    axes = find_dims(cube)
    return cube.isel(dict(zip((axes.y, axes.x), prediction.extent.window.slices, strict=True)))


def _name(prediction: Prediction, layer: str, chunks: object) -> str:
    """Return a name for Dask that is the same in another run, so that a write can resume."""
    return f"{layer}-{tokenize(prediction.tags, prediction.options.resample, chunks)}"


def _leading_shape(predictor: Predictor, layer: Layer) -> tuple[int, ...]:
    """Return the shape of the layer's dimensions before y and x."""
    bands = len(layer.band_names(predictor.legend))
    return (bands,) if bands > 1 else ()


def _over_windows(prediction: Prediction, layer: Layer) -> da.Array:
    """Predict in tasks that each read their own window of a file, or of an array in memory."""
    scene, predictor, extent = prediction.scene, prediction.predictor, prediction.extent
    raster = prediction.raster(layer, "")
    leading = _leading_shape(predictor, layer)
    tile_task = TileTask(scene, predictor, (layer,))
    # Asking a server, or going through a store, would cost more than a chunk.
    versions = [version for version in scene.versions if version.identity]

    def task(in_map: Window) -> Callable[[], np.ndarray]:
        area = in_map.moved(extent.window.top, extent.window.left)
        window = scene.clip(area.grown(predictor.halo))
        part = extent.part(area)
        if window is None or part is None:
            return partial(np.full, (*leading, *area.shape), raster.nodata, raster.dtype)
        piece = scene.piece(window, predictor.bands)
        return partial(_predict_tile, tile_task, piece, Tile(area, window, part), versions)

    shape = chunk_shape(
        scene, predictor, prediction.options.chunk, with_probabilities=layer.per_class
    )
    name, whole = _name(prediction, layer.name, shape), prediction.grid.window
    return from_windows(name, task, whole=whole, chunk=shape, dtype=raster.dtype, leading=leading)


def _predict_tile(task: TileTask, piece: Piece, tile: Tile, versions: list[Version]) -> np.ndarray:
    # A worker may have its own copy of a file.
    with unchanged([] if in_dask_task() else versions):
        (result,) = task.layers_of(piece, tile)
    return result if len(result) > 1 else result[0]


def _over_graph(prediction: Prediction, layer: Layer) -> da.Array:
    """Predict by extending the caller's own Dask graph, in chunks that overlap by the halo."""
    scene, predictor, extent = prediction.scene, prediction.predictor, prediction.extent
    halo = predictor.halo
    window = extent.window.grown(halo) & scene.grid.window
    pixels = da.asarray(scene.piece(window, predictor.bands).source)
    heights, widths = (_no_smaller_than(halo, sizes) for sizes in pixels.chunks[1:])
    depth = {0: 0, 1: halo if len(heights) > 1 else 0, 2: halo if len(widths) > 1 else 0}
    with_halos = da.overlap.overlap(pixels.rechunk((-1, heights, widths)), depth, boundary="none")
    leading = _leading_shape(predictor, layer)
    raster = prediction.raster(layer, "")
    chunks = pixels.rechunk((-1, heights, widths)).to_delayed(optimize_graph=False).ravel()
    looked_at = dict.fromkeys(
        (2 * np.arange(_CHUNKS_LOOKED_AT) + 1) * len(chunks) // (2 * _CHUNKS_LOOKED_AT)
    )
    look = partial(
        Look.at, nodata=scene.nodata, steps=scene.steps, fill=scene.fill_in(predictor.bands)
    )
    looks = [dask.delayed(look)(chunks[number]) for number in looked_at]
    data = with_halos.map_blocks(
        partial(_predict_block, layer, scene.nodata, heights, widths),
        dask.delayed(partial(_checked_predictor, prediction.unchecked))(looks),
        name=_name(prediction, layer.name, pixels.name),
        chunks=(leading or (1,), heights, widths),
        meta=np.empty((0, 0, 0), raster.dtype),
    )
    data = data[:, *extent.window.within(window).slices]
    if extent.polygons is not None:
        inside = from_windows(
            _name(prediction, "extent", data.chunksize),
            lambda area: partial(extent.covers, area.moved(extent.window.top, extent.window.left)),
            whole=prediction.grid.window,
            chunk=data.chunksize[1:],
            dtype=np.dtype(bool),
        )
        data = da.where(inside, data, raster.dtype.type(raster.nodata))
    return data if leading else data[0]


def _no_smaller_than(halo: int, sizes: tuple[int, ...]) -> tuple[int, ...]:
    """Join small chunks, since Dask shares edges only between those as large as the halo."""
    if sum(sizes) < halo:
        return (sum(sizes),)
    return da.overlap.ensure_minimum_chunksize(halo, sizes)


def _checked_predictor(check: Any, looks: Sequence[Look]) -> Predictor:
    predictor, _ = check([Look.joined(looks)])
    return predictor


def _predict_block(
    layer: Layer,
    nodata: float | None,
    heights: Sequence[int],
    widths: Sequence[int],
    pixels: np.ndarray,
    predictor: Predictor,
    block_id: tuple[int, ...] = (),
) -> np.ndarray:
    """Predict one chunk from that chunk with its halo."""
    _, row, col = block_id
    # There is no halo beyond the cube's own edges.
    top = predictor.halo if row > 0 else 0
    left = predictor.halo if col > 0 else 0
    area = Window(top, top + heights[row], left, left + widths[col])
    (result,) = predict_chunk(predictor, pixels, nodata, area, (layer,))
    return result
