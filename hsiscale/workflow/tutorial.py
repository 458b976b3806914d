"""The files on which the tutorial is followed, made from a scene and its ground truth."""

import numpy as np
import rasterio.features
import scipy.ndimage
import shapely
from rasterio.io import MemoryFile

from hsiscale.labels.pixels import Labels
from hsiscale.scenes.scene import Scene
from hsiscale.storage.outputs import write_bytes
from hsiscale.writers.legend_files import polygon_style
from hsiscale.writers.vector_files import Batch, Layer, placed, write_layer

_PLOTS_A_FIELD = 2
_PLOT_SIDE = 3


def write_scene(target: str, scene: Scene) -> None:
    grid = scene.grid
    shape = {"height": grid.height, "width": grid.width, "count": len(scene.bands)}
    with MemoryFile() as memory:
        place = {"crs": grid.crs, "transform": grid.transform}
        with memory.open("GTiff", dtype=scene.dtype, **shape, **place) as file:
            file.write(scene.reader(grid.window, scene.all_bands))
            for number, band in enumerate(scene.bands, 1):
                file.update_tags(number, wavelength=band.wavelength, wavelength_units="nm")
        write_bytes(target, memory.read())


def write_fields_and_plots(fields_path: str, plots_path: str, scene: Scene, truth: Labels) -> None:
    """The fields are the patches of the ground truth, and the plots small squares inside them."""
    grid, legend = scene.grid, truth.legend
    codes = np.zeros(grid.window.shape, np.uint8)
    codes[truth.rows, truth.cols] = truth.codes
    rng = np.random.default_rng(0)
    fields, plots = [], []
    for outline, code in rasterio.features.shapes(codes, codes > 0):
        field, name = shapely.geometry.shape(outline), legend.names_by_code[int(code)]
        fields.append((field, name))
        inside = rasterio.features.rasterize([field], codes.shape) > 0
        centres = np.argwhere(scipy.ndimage.binary_erosion(inside, np.ones((_PLOT_SIDE,) * 2)))
        for row, col in rng.permutation(centres if len(centres) else np.argwhere(inside))[
            :_PLOTS_A_FIELD
        ]:
            square = shapely.Point(col + 0.5, row + 0.5).buffer(_PLOT_SIDE / 2, cap_style="square")
            plots.append((square & field, name))
    for path, name, features in ((fields_path, "fields", fields), (plots_path, "plots", plots)):
        shapes, classes = np.array(features, object).T
        batch = Batch(placed(shapes, grid), {"class": classes})
        style = polygon_style(legend, outlined=True)
        write_layer(path, Layer(name, "Polygon", grid.crs, [batch], style=style))
