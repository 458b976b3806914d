"""From label files to labelled pixels. The rest of the package reads its labels through here.

Each file is read by a module of `sources/`, and `merging` makes one `Labels` of them all.
"""

from hsiscale.errors import listed
from hsiscale.grid import Grid
from hsiscale.labels.merging import merge_sources
from hsiscale.labels.options import LabelOptions
from hsiscale.labels.pixels import Labels
from hsiscale.labels.sources import read_source
from hsiscale.labels.sources.rasters import source_of_raster
from hsiscale.scenes.canvas import Places
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import Paths, display_path, expand


def read_labels(
    paths: Paths, places: Places, options: LabelOptions, each_point: bool = False
) -> Labels:
    """Read label files of any kinds onto the scenes, and warn of all that is left out.

    With `each_point`, points that share a pixel all count, as reference points should.
    """
    files = expand(paths)
    sources = [read_source(path, places, options) for path in files]
    name = listed(map(display_path, files), most=2)
    return merge_sources(sources, name, each_point=each_point)


def labels_of_raster(raster: Scene, grid: Grid) -> Labels:
    """Return the labels that a raster, which is open already, gives to the grid's pixels."""
    source = source_of_raster(raster, places=[(0, grid)], options=LabelOptions())
    return merge_sources([source], raster.name, each_point=False)
