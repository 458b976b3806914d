"""A scene's natural clusters."""

import xarray as xr

from hsiscale.api.cubes import Cube, as_scene
from hsiscale.api.predictions import ExtentLike, predict_layer
from hsiscale.api.progress import with_progress
from hsiscale.options import MapOptions
from hsiscale.prediction.layers import CLASSES
from hsiscale.scenes.masks.extent import place_extent, read_extent
from hsiscale.workflow.first_look import clusters_of


@with_progress()
def cluster(
    cube: Cube, count: int = 12, *, seed: int = 0, extent: ExtentLike = None
) -> xr.DataArray:
    """Map a scene's natural clusters with no labels, as `hsiscale cluster` does.

    Parameters
    ----------
    cube : xarray.DataArray
        The scene.
    count : int
        How many clusters.
    seed : int
        The same seed gives the same clusters.
    extent : path, box, GeoDataFrame or geometry, optional
        Only this part of the scene, as for a classifier's `predict`.

    Returns
    -------
    xarray.DataArray
        A lazy map of classes, numbered from the largest. `finish` with `merge` names them.

    Examples
    --------
    >>> clusters = hsiscale.cluster(hsiscale.open_cube("scene.tif"), 4)
    >>> hsiscale.finish(clusters, "named.tif", merge={"land": [1, 2, 3]})["name"].tolist()
    ['land', 'cluster 4']
    """
    scene = as_scene(cube)
    part = place_extent(read_extent(extent, scene.grid), scene)
    model = clusters_of(scene, count, seed, [part]).model()
    return predict_layer(model, cube, CLASSES, MapOptions(extent=extent), force=False)
