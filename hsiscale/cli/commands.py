"""The commands. Each hands its options to the workflow, and names what prints the result.

The workflow is imported only when a command runs, so that `--help` needs no numeric stack.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple, TypeVar

import click

from hsiscale.cli import printing
from hsiscale.cli.parameters import Argument, Part, dialog_fields
from hsiscale.cli.running import options_of, surrounded
from hsiscale.options import (
    ONLY_FOR_CLASSES,
    OUTPUT_FLAGS,
    AssessOptions,
    Console,
    FinishOptions,
    LabelOptions,
    MapContent,
    MapFiles,
    MapOptions,
    Option,
    Replacing,
    SampleOptions,
    SceneOptions,
    Settings,
)
from hsiscale.version import __version__
from hsiscale.workflow import Classified, Finished, JsonObject, Predicted

Result = TypeVar("Result", bound=Mapping[str, Any])
Job = Callable[..., Result]
Scenes = Annotated[list[str], Argument("SCENE...", "A scene, or its bands, dates or tiles.")]
MapPaths = Annotated[list[str], Argument("MAP...", "A map from any tool, or its lines or plots.")]
LabelPaths = Annotated[
    tuple[str, ...], Option("Polygons, points or a raster; repeat it, or quote a glob.", "FILE")
]
Libraries = Annotated[
    tuple[str, ...], Option("Labelled spectra, in a file or a folder; repeat it.", "FILE")
]
Estimate = Annotated[bool, Option("Estimate the map's accuracy.")]
SavedModel = Annotated[str | None, Option("Keep the model too.", "MODEL.npz")]
Report = Annotated[str | None, Option("Write a self-contained report.", "FILE.html")]
Overwriting = Annotated[Replacing, Part(only=("overwrite",))]
MapReading = Annotated[SceneOptions, Part(only=("nodata", "mask"))]
MapExtent = Annotated[MapOptions, Part(only=("extent",))]

_KINDS = ("fractions", "quantity")  # The flags by which `train` is told its kind of map.
_LISTED_BANDS = 10  # By `explain`, unless it is told how many or prints JSON.


class _Command(NamedTuple):
    job: Job[Any]
    show: Callable[[Any], None]
    computes: bool
    kernels: str | None
    hidden: bool


_commands: list[_Command] = []


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


def make_app(named: Sequence[str] = ()) -> click.Command:
    """Prepare only the command that is named, if any is, which is quicker."""
    app = _InOrder(
        "hsiscale",
        help="Turn a hyperspectral scene and a few labels into a map of classes, cover or "
        "a quantity.",
        context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 120},
    )
    for one in [one for one in _commands if one.job.__name__ in named] or _commands:
        app.add_command(made := surrounded(one.job, one.show, one.computes, one.kernels))
        made.hidden = one.hidden
    return click.version_option(__version__, message="hsiscale %(version)s")(app)


def command(
    show: Callable[[Result], None],
    computes: bool = True,
    kernels: str | None = None,
    hidden: bool = False,
) -> Callable[[Job[Result]], Job[Result]]:
    """Make a job a command. Unless it `computes`, it has no options for threads and workers.

    `kernels` names those that a first run should start to compile at once.
    """

    def register(job: Job[Result]) -> Job[Result]:
        _commands.append(_Command(job, show, computes, kernels, hidden))
        return job

    return register


@command(printing.print_demo, kernels="training")
def demo(
    replacing: Overwriting,
    output: Annotated[str, Option("Where to write.", "DIR", flags=OUTPUT_FLAGS)] = "hsiscale-demo",
) -> JsonObject:
    """Classify the Indian Pines scene, which needs no download, and write the tutorial's data."""
    from hsiscale.workflow.demo import demo

    return demo(output, replacing)


@command(printing.print_classification, kernels="training")
def classify(
    scenes: Scenes,
    *,
    labels: LabelPaths = (),
    library: Libraries = (),
    files: Annotated[MapFiles, Part(but=("uncertainty",))],
    replacing: Replacing,
    labelling: Annotated[LabelOptions, Part(but=("fraction_field",))],
    maps: Annotated[MapOptions, Part(but=("resample",))],
    settings: Annotated[Settings, Part(but=_KINDS)],
    reading: SceneOptions,
    estimate: Estimate = True,
    save_model: SavedModel = None,
    report: Report = None,
) -> Classified:
    """Train on the labels, map the scene, and estimate the map's accuracy."""
    from hsiscale.workflow.classifying import TrainingFiles, classify

    source = TrainingFiles(scenes, labels, settings, reading, labelling, library)
    return classify(
        source, files, maps, replacing, estimate=estimate, model_path=save_model, report=report
    )


@command(printing.print_unmixing, kernels="training")
def unmix(
    scenes: Scenes,
    *,
    labels: LabelPaths = (),
    library: Libraries = (),
    files: Annotated[MapFiles, Part(only=("output", "dissimilarity"))],
    replacing: Replacing,
    labelling: LabelOptions,
    maps: Annotated[MapOptions, Part(but=("resample", "min_confidence"))],
    settings: Annotated[Settings, Part(but=(*_KINDS, *ONLY_FOR_CLASSES))],
    reading: SceneOptions,
    estimate: Estimate = True,
    save_model: SavedModel = None,
    report: Report = None,
) -> Classified:
    """Train on the labels or a library, and map each class's share of each pixel."""
    from hsiscale.workflow.classifying import TrainingFiles, classify

    settings = replace(settings, fractions=True)
    source = TrainingFiles(scenes, labels, settings, reading, labelling, library)
    return classify(
        source, files, maps, replacing, estimate=estimate, model_path=save_model, report=report
    )


@command(printing.print_regression, kernels="training")
def regress(
    scenes: Scenes,
    *,
    labels: LabelPaths = (),
    library: Libraries = (),
    files: Annotated[MapFiles, Part(only=("output", "uncertainty", "dissimilarity"))],
    replacing: Replacing,
    labelling: Annotated[LabelOptions, Part(but=("fraction_field", "min_cover"))],
    maps: Annotated[MapOptions, Part(only=("extent", "unknown", "chunk"))],
    settings: Annotated[Settings, Part(but=(*_KINDS, *ONLY_FOR_CLASSES))],
    reading: SceneOptions,
    estimate: Estimate = True,
    save_model: SavedModel = None,
    report: Report = None,
) -> Classified:
    """Train on measurements, and map each --field, such as a height or a leaf's nitrogen."""
    from hsiscale.workflow.classifying import TrainingFiles, classify

    settings = replace(settings, quantity=True)
    source = TrainingFiles(scenes, labels, settings, reading, labelling, library)
    return classify(
        source, files, maps, replacing, estimate=estimate, model_path=save_model, report=report
    )


@command(printing.print_clusters, kernels="mapping")
def cluster(
    scenes: Scenes,
    *,
    count: Annotated[int, Option("How many clusters.", "N", least=2)] = 12,
    files: Annotated[MapFiles, Part(only=("output",))],
    replacing: Replacing,
    maps: Annotated[MapOptions, Part(only=("extent", "chunk"))],
    settings: Annotated[Settings, Part(only=("seed",))],
    reading: SceneOptions,
) -> Predicted:
    """Map the scene's natural clusters, with no labels."""
    from hsiscale.workflow.first_look import cluster

    return cluster(scenes, reading, count, settings.seed, files, maps, replacing)


@command(printing.print_outputs, kernels="training")
def train(
    scenes: Scenes,
    *,
    labels: LabelPaths = (),
    library: Libraries = (),
    output: Annotated[str, Option("The model to write.", "MODEL.npz", flags=OUTPUT_FLAGS)],
    replacing: Replacing,
    labelling: LabelOptions,
    settings: Settings,
    reading: SceneOptions,
) -> JsonObject:
    """Train a model on the labels, and save it."""
    from hsiscale.workflow.classifying import TrainingFiles, train

    source = TrainingFiles(scenes, labels, settings, reading, labelling, library)
    return train(source, output, replacing)


@command(printing.print_prediction, kernels="mapping")
def predict(
    scenes: Scenes,
    model: Annotated[str, Option("A model from `hsiscale train`.", "MODEL.npz")],
    files: MapFiles,
    replacing: Replacing,
    maps: MapOptions,
    reading: SceneOptions,
) -> Predicted:
    """Map a scene, or a batch of scenes, with a saved model."""
    from hsiscale.workflow.predicting import predict

    return predict(scenes, model, reading, files, maps, replacing)


@command(printing.print_assessment)
def assess(
    map_paths: MapPaths,
    labels: LabelPaths,
    references: AssessOptions,
    labelling: Annotated[LabelOptions, Part(but=("group",))],
    maps: MapExtent,
    reading: MapReading,
    content: MapContent,
    replacing: Overwriting,
    report: Report = None,
) -> JsonObject:
    """Compare maps with references, and estimate the areas of any classes."""
    from hsiscale.storage.paths import absolute, display_path, expand
    from hsiscale.workflow.assessing import assess, open_maps

    holds = content.holds or ("fractions" if labelling.fraction_field else None)
    rasters = open_maps(map_paths, reading, maps.extent, holds)
    accuracy = assess(rasters, expand(labels), labelling, references, report, replacing)
    return accuracy.to_dict() | {"report": display_path(absolute(report)) if report else None}


@command(printing.print_finished)
def finish(
    map_paths: MapPaths,
    output: Annotated[
        str, Option("A raster, or polygons: .gpkg, .shp or .geojson.", "FILE", flags=OUTPUT_FLAGS)
    ],
    finishing: FinishOptions,
    maps: MapExtent,
    reading: MapReading,
    content: MapContent,
    replacing: Replacing,
) -> Finished:
    """Join maps, merge their classes, sieve and crop, and write a raster or polygons."""
    from hsiscale.workflow.assessing import open_maps
    from hsiscale.workflow.finishing import finish

    rasters = open_maps(map_paths, reading, holds=content.holds)
    return finish(rasters, output, finishing, maps.extent, replacing)


@command(printing.print_counts("zones"), computes=False)
def zonal(
    map_paths: MapPaths,
    zones: Annotated[str, Option("Polygons, such as crowns, fields or districts.", "FILE")],
    output: Annotated[
        str, Option("A .gpkg, .shp, .geojson, .csv or .xlsx.", "FILE", flags=OUTPUT_FLAGS)
    ],
    reading: MapReading,
    content: MapContent,
    replacing: Overwriting,
    layer: Annotated[
        str | None, Option("The zones' layer, in a file with several.", "NAME")
    ] = None,
) -> JsonObject:
    """Give each zone its commonest class, with its share and the hectares; or a quantity's mean."""
    from hsiscale.workflow.assessing import open_maps
    from hsiscale.workflow.zonal import read_zones, zonal

    rasters = open_maps(map_paths, reading, holds=content.holds)
    return zonal(rasters, read_zones(zones, layer), output, replacing).summary


@command(printing.print_counts("spectra"))
def spectra(
    scenes: Annotated[list[str], Argument("SCENE... | LIBRARY")],
    *,
    labels: LabelPaths = (),
    output: Annotated[
        str,
        Option("A plot, .png or .svg; or the spectra, .csv or .sli.", "FILE", flags=OUTPUT_FLAGS),
    ],
    labelling: Annotated[LabelOptions, Part(but=("fraction_field", "group"))],
    reading: SceneOptions,
    replacing: Overwriting,
) -> JsonObject:
    """Plot each class's spectra with their spread, or write them as a table or a library."""
    from hsiscale.workflow.classifying import TrainingFiles
    from hsiscale.workflow.spectra import labelled_spectra, plot_library, save_spectra

    if not labels:
        return plot_library(scenes, labelling.field, output, replacing)
    source = TrainingFiles(scenes, labels, Settings(), reading, labelling)
    training = source.read(source.open())
    found = labelled_spectra(training.canvas, training.labels)
    return save_spectra(found, training.canvas, output, source.inputs, replacing)


@command(printing.print_sample, computes=False)
def sample(
    paths: Annotated[list[str], Argument("MAP | SCENE...")],
    points: SampleOptions,
    maps: MapExtent,
    reading: SceneOptions,
    content: MapContent,
    replacing: Overwriting,
    output: Annotated[str, Option("The points.", "FILE.gpkg", flags=OUTPUT_FLAGS)] = "sample.gpkg",
    confidence: Annotated[str | None, Option("Suggest doubtful places instead.", "FILE")] = None,
    dissimilarity: Annotated[
        str | None, Option("Suggest places that are unlike every label instead.", "FILE")
    ] = None,
) -> JsonObject:
    """Draw reference points for `assess`, or suggest where to label a scene or a map."""
    from hsiscale.scenes.opening import open_one
    from hsiscale.storage.paths import only_file
    from hsiscale.workflow.assessing import open_map, sample
    from hsiscale.workflow.first_look import are_of_a_scene, first_places

    is_for_a_map = points.per_class or confidence or dissimilarity or content.holds
    if points.count and not is_for_a_map and are_of_a_scene(paths):
        scene = open_one(paths, reading)
        found = first_places(scene, points.count, points.seed, maps.extent, output, replacing)
        return found.summary
    raster = open_map(only_file(paths), reading, maps.extent, content.holds)
    drawn = sample(
        raster,
        points,
        output,
        replacing,
        confidence=open_map(confidence, holds="quantity") if confidence else None,
        dissimilarity=open_map(dissimilarity, holds="quantity") if dissimilarity else None,
    )
    return drawn.summary


@command(printing.print_explanation, computes=False)
def explain(
    model: Annotated[str, Argument("MODEL.npz")],
    replacing: Overwriting,
    top: Annotated[
        int | None, Option("List so many bands (10; all in JSON).", "N", least=1)
    ] = None,
    select: Annotated[int | None, Option("Choose bands that are not alike.", "N", least=1)] = None,
    report: Report = None,
    *,
    console: Console,
) -> JsonObject:
    """Rank a model's bands, and show its spatial factors."""
    from hsiscale.workflow.inspecting import explain

    if top is None and not console.json:
        top = _LISTED_BANDS
    return explain(model, top=top, select=select, report=report, replacing=replacing)


@command(printing.print_description, computes=False)
def info(
    paths: Annotated[list[str], Argument("SCENE... | LIBRARY | MODEL.npz")],
    reading: SceneOptions,
    labelling: Annotated[LabelOptions, Part(only=("field",))],
    replacing: Overwriting,
    picture: Annotated[
        str | None,
        Option("Draw the scene in true colour, infrared and components: .png or .tif.", "FILE"),
    ] = None,
) -> JsonObject:
    """Describe a scene, a spectral library or a model."""
    from hsiscale.workflow.describing import describe_files

    return describe_files(paths, reading, labelling.field, picture, replacing)


@command(printing.print_outputs)
def convert(
    scenes: Scenes,
    output: Annotated[str, Option("The store to write.", "CUBE.zarr", flags=OUTPUT_FLAGS)],
    replacing: Overwriting,
    reading: SceneOptions,
    maps: Annotated[MapOptions, Part(only=("chunk",))],
) -> JsonObject:
    """Write a scene as a Zarr cube that reads fast."""
    from hsiscale.scenes.opening import open_one
    from hsiscale.workflow.inspecting import convert

    return convert(open_one(scenes, reading), output, maps.chunk, replacing)


@command(printing.print_outputs, computes=False)
def compile() -> JsonObject:
    """Compile the kernels for this processor now, so that the first job need not."""
    from hsiscale.workflow.compiling import compile_kernels

    return compile_kernels()


@command(printing.print_outputs, kernels="training", hidden=True)
def live(
    scenes: Scenes,
    labelling: Annotated[LabelOptions, Part(but=("fraction_field",))],
    maps: Annotated[MapOptions, Part(but=("resample", "extent"))],
    settings: Annotated[Settings, Part(but=_KINDS)],
    reading: SceneOptions,
) -> JsonObject:
    """Serve the panel in QGIS. It is for the plugin alone, and may change."""
    from hsiscale.cli.serving import serve
    from hsiscale.workflow.classifying import TrainingFiles
    from hsiscale.workflow.live.mapping import LiveMap
    from hsiscale.workflow.live.scene import LiveScene

    scene = LiveScene(TrainingFiles(scenes, (), settings, reading, labelling))
    serve(scene, LiveMap(scene, maps))


@command(printing.print_outputs, computes=False)
def qgis_plugin(
    replacing: Overwriting,
    output: Annotated[str, Option("The plugin.", "FILE.zip", flags=OUTPUT_FLAGS)] = "hsiscale.zip",
) -> JsonObject:
    """Write a plugin that runs this hsiscale from QGIS, for Plugins > Install from ZIP."""
    from hsiscale.qgis_plugin.archive import write_plugin

    dialogs = {
        job.__name__: dialog_fields(options_of(job, computes)) for job, _, computes, *_ in _commands
    }
    return {"output": write_plugin(output, dialogs, replacing)}
