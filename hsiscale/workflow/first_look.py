"""What a scene shows before it has any label: its pictures, its clusters, and places to start."""

import io
from collections.abc import Sequence

import numpy as np

from hsiscale import plots
from hsiscale.assessment.sampling import PointTable
from hsiscale.engine.progress import expect_stages, stage
from hsiscale.errors import HsiscaleError, SettingsError
from hsiscale.grid import Window
from hsiscale.labels.samples import REFERENCE_FIELD, SCENE_SHARE_FIELD
from hsiscale.legend import MAX_CLASSES
from hsiscale.options import MapFiles, MapOptions, Replacing, SceneOptions
from hsiscale.reporting import previews
from hsiscale.reporting.pictures import Pictures, as_rgba, pictures_of
from hsiscale.scenes.combining.canvas import training_canvas
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.maps import is_scene
from hsiscale.scenes.masks.extent import Extent, extent_files, place_on_each
from hsiscale.scenes.opening import mask_files, open_scenes
from hsiscale.scenes.pieces import check_readable
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import Outputs, one_output
from hsiscale.storage.outputs import write_bytes
from hsiscale.storage.paths import PathLike, Paths, display_path, expand, suffix
from hsiscale.storage.versions import unchanged
from hsiscale.targets import TARGETS
from hsiscale.training.blas import one_blas_thread
from hsiscale.training.clustering import Clusters, find_clusters
from hsiscale.training.data.survey import SceneSurvey, survey_scene
from hsiscale.workflow import Predicted
from hsiscale.workflow.assessing import Drawn
from hsiscale.workflow.classifying import map_each, plan_maps
from hsiscale.workflow.copying import save_raster
from hsiscale.workflow.map_paths import is_per_scene
from hsiscale.writers.vector_files import write_points


def are_of_a_scene(paths: Paths) -> bool:
    """Whether these files are a scene, and no map."""
    first, *others = expand(paths)
    try:
        return bool(others) or is_scene(open_file(first, ReadOptions()))
    except HsiscaleError:  # It may be a map of polygons, and otherwise fails in the same way.
        return False


@one_blas_thread()
def surveyed(scene: Scene) -> SceneSurvey:
    with unchanged(scene.versions), stage("Reading the scene", 1):
        return survey_scene(scene)


def small_pictures(survey: SceneSurvey) -> tuple[Window, list[tuple[str, np.ndarray]]]:
    """Return the part of the scene that is cheap to draw, and each title with its RGBA picture."""
    titles, raster = pictures_of(survey)
    view = previews.view_of(survey.scene, raster.grid.window)
    channels = np.split(previews.preview(raster, raster.all_bands, view), len(titles))
    pictures = [as_rgba(each.transpose(1, 2, 0)) for each in channels]
    return view, list(zip(titles, pictures, strict=True))


def write_pictures(scene: Scene, output: PathLike, replacing: Replacing) -> str:
    """Write a PNG of the three pictures side by side, or a GeoTIFF with three bands for each."""
    outputs = Outputs(scene.files, replacing)
    destination = outputs.claim(output, (".png", ".tif", ".tiff"))
    survey = surveyed(scene)
    if suffix(destination) != ".png":
        save_pictures(pictures_of(survey), destination, outputs)
        return display_path(destination)
    view, pictures = small_pictures(survey)
    file = io.BytesIO()
    figure = plots.side_by_side(pictures, previews.titled(scene.stem, view, scene))
    figure.savefig(file, format="png")
    with outputs.holding([destination]):
        write_bytes(destination, file.getvalue())
    return display_path(destination)


def save_pictures(pictures: Pictures, destination: str, outputs: Outputs) -> None:
    raster = pictures.raster
    names = [str(band.name) for band in raster.bands]
    save_raster(
        raster, destination, outputs, variable="picture", band_names=names, probability_type="uint8"
    )


def clusters_of(scene: Scene, count: int, seed: int, extents: Sequence[Extent]) -> Clusters:
    """Find the clusters of the extents, which may be all of the scene."""
    if not 1 <= count <= MAX_CLASSES:
        raise SettingsError(f"--count must be from 1 to {MAX_CLASSES:,}, not {count:,}.")
    survey = surveyed(scene)
    parts = [extent for extent in extents if not extent.is_all_of(scene)]
    with unchanged(scene.versions), stage("Finding clusters", 1):
        return find_clusters(survey, count, seed, parts)


def cluster(
    paths: Paths,
    reading: SceneOptions,
    count: int,
    seed: int,
    files: MapFiles,
    options: MapOptions,
    replacing: Replacing,
) -> Predicted:
    """Find the clusters of all the scenes together, and map each scene."""
    canvas = training_canvas(open_scenes(paths, reading, tiles=not is_per_scene(files)))
    scenes = [scene for _, scene in canvas.parts]
    inputs = [*canvas.scene.files, *mask_files(reading), *extent_files(options.extent)]
    outputs = Outputs(inputs, replacing)
    extents = place_on_each(options.extent, scenes)
    plans = plan_maps(canvas, extents, files, TARGETS["classes"], outputs)
    check_readable(scenes)
    expect_stages(2 + len(plans))
    on_canvas = [plan.extent.moved(down=canvas.parts[plan.part][0]) for plan in plans]
    model = clusters_of(canvas.scene, count, seed, on_canvas if options.extent else []).model()
    maps = map_each(model, canvas, plans, options, outputs)
    return {"maps": [each.summary for each in maps], "failed": []}


def first_places(
    scene: Scene,
    count: int,
    seed: int,
    extent: object,
    output: PathLike | None,
    replacing: Replacing,
) -> Drawn:
    """Suggest the most typical pixel of each of so many clusters, those of the largest first."""
    inputs = [*scene.files, *extent_files(extent)]
    with one_output(output, (".gpkg",), inputs, replacing) as destination:
        extents = list(filter(None, place_on_each(extent, [scene])))
        clusters = clusters_of(scene, count, seed, extents)
        blank = np.ma.masked_array(np.full(len(clusters.shares), "", object), mask=True)
        fields = {SCENE_SHARE_FIELD: clusters.shares, REFERENCE_FIELD: blank}
        points = PointTable(clusters.typical.rows, clusters.typical.cols, fields)
        if destination:
            write_points(destination, scene.grid, *points)
    return Drawn.of(points, scene, destination, stratified=False)
