"""From label files to labelled pixels. The rest of the package reads its labels through here.

Each file is read by a module of `sources/`, and `merging` makes one `Labels` of them all.
"""

from collections.abc import Sequence
from dataclasses import replace

from hsiscale.errors import LabelError, listed
from hsiscale.grid import Grid
from hsiscale.labels.merging import merge_sources
from hsiscale.labels.pixels import Labels
from hsiscale.labels.source import Source
from hsiscale.labels.sources import read_sources
from hsiscale.labels.sources.features import source_of_features
from hsiscale.labels.sources.rasters import source_of_raster
from hsiscale.labels.thinning import MOST_LABELS, thin_sources
from hsiscale.landcover import expected_shades
from hsiscale.options import LabelOptions
from hsiscale.scenes.combining.canvas import Places
from hsiscale.scenes.combining.pairing import named_after
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import Paths, display_path, expand, stem_of
from hsiscale.vectors.features import Features
from hsiscale.vectors.layer_names import matching_layers, no_such_layer


def read_labels(
    paths: Paths,
    places: Places,
    options: LabelOptions,
    each_point: bool = False,
    scenes: Sequence[Scene] = (),
) -> Labels:
    """Read label files of any kinds onto the scenes, and warn of all that is left out.

    `each_point` is for references: points that share a pixel all count, and a sample of very many
    labels favours no class. `scenes` are those at the places. If they have no georeferencing, a
    file labels the one that it is named after.
    """
    options = _for_use(options, each_point)
    files = expand(paths)
    name = listed(map(display_path, files), most=2)
    sources: list[Source] = []
    for path in files:
        for source in read_sources(path, places_for(path, places, scenes), options):
            sources.append(source)
            if sum(len(held.rows) for held in sources) > MOST_LABELS:
                sources = thin_sources(sources, options.keep_rare)
    _check_layers_were_found(sources, options.layer, name)
    if not (options.field or options.layer):
        _refuse_files_that_may_be_classes(sources, name)
    return merge_sources(sources, name, each_point=each_point, keep_rare=options.keep_rare)


def labels_of_raster(
    raster: Scene, grid: Grid, options: LabelOptions | None = None, each_point: bool = False
) -> Labels:
    """Return the labels that a raster, which is open already, gives to the grid's pixels."""
    options = _for_use(options or LabelOptions(), each_point)
    source = source_of_raster(raster, places=[(0, grid)], options=options)
    return merge_sources([source], raster.name, each_point=False, keep_rare=options.keep_rare)


def labels_of_features(
    features: Features, grid: Grid, options: LabelOptions, each_point: bool = False
) -> Labels:
    """Return the labels that features, which are in memory already, give to the grid's pixels."""
    options = _for_use(options, each_point)
    source = source_of_features(features, places=[(0, grid)], options=options)
    return merge_sources([source], features.name, each_point, keep_rare=options.keep_rare)


def places_for(path: str, places: Places, scenes: Sequence[Scene]) -> Places:
    if len(scenes) < 2 or any(scene.grid.georeferenced for scene in scenes):
        return places
    index = named_after(path, scenes)
    return places if index is None else [places[index]]


def _refuse_files_that_may_be_classes(sources: Sequence[Source], name: str) -> None:
    """Stop if files that are called like kinds of land cover each hold several unnamed classes."""
    kinds = {expected_shades(stem_of(source.origin.file)) for source in sources}
    are_numbered = all(
        source.has_features
        and not source.names
        and not any(isinstance(value, str) for value in source.values)
        for source in sources
    )
    has_several = any(len(set(source.values) - {None}) > 1 for source in sources)
    if len(kinds - {()}) > 1 and are_numbered and has_several:
        raise LabelError(
            f"The classes in {name} could be the files' names, or the numbers in them. "
            "Add --field layer if each file is one class, or else name the field with --field."
        )


def _for_use(options: LabelOptions, as_references: bool) -> LabelOptions:
    return replace(options, keep_rare=False) if as_references else options


def _check_layers_were_found(sources: Sequence[Source], wanted: Sequence[str], name: str) -> None:
    """Refuse a name that fits no layer of any file, since a class could be missing for a typo."""
    layers = list(dict.fromkeys(layer for source in sources for layer in source.file_layers))
    for pattern in wanted:
        if layers and not matching_layers(layers, pattern):
            raise no_such_layer(name, layers, pattern)
