"""The commands. Each turns its options into a job, and prints the result.

A job is imported only when its command runs, so that `--help` does not wait for the numeric stack.
"""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from hsiscale.cli import printing
from hsiscale.cli.parameters import (
    OUTPUT_FLAGS,
    Chunk,
    Computing,
    Console,
    Labelling,
    MapPath,
    Maps,
    Mask,
    Nodata,
    Overwrite,
    Reading,
    Report,
    Resume,
    Scenes,
    Training,
    option,
    with_groups,
)
from hsiscale.cli.repeats import Command
from hsiscale.cli.running import running
from hsiscale.version import __version__

if TYPE_CHECKING:
    from hsiscale.jobs.targets import MapOptions
    from hsiscale.jobs.training import TrainingRequest
    from hsiscale.labels.options import LabelOptions
    from hsiscale.scenes.opening import SceneOptions

_LISTED_BANDS = 10  # By `explain`, unless it is told how many or prints JSON.

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hsiscale {__version__}")
        raise typer.Exit


@app.callback()
def _hsiscale(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            help="Print the version.",
            rich_help_panel="Options",
            callback=_print_version,
            is_eager=True,
        ),
    ] = False,
) -> None:
    """Turn a hyperspectral scene and a few labels into a classification GeoTIFF."""


def _scene_options(reading: Reading) -> "SceneOptions":
    from hsiscale.scenes.opening import SceneOptions

    return SceneOptions(
        nodata=reading.nodata,
        mask=reading.mask,
        exclude=tuple(reading.exclude or ()),
        drop_clouds=reading.drop_clouds,
        variables=tuple(reading.variable or ()),
        band_axis=reading.band_axis,
    )


def _label_options(labelling: Labelling) -> "LabelOptions":
    from hsiscale.labels.options import LabelOptions

    return LabelOptions(
        fields=tuple(labelling.field or ()),
        layers=tuple(labelling.layer or ()),
        nodata=labelling.labels_nodata,
        crs=labelling.labels_crs,
        min_cover=labelling.min_cover,
    )


def _map_options(maps: Maps) -> "MapOptions":
    from hsiscale.jobs.targets import MapOptions

    return MapOptions(**asdict(maps))


def _training_request(
    scenes: list[str], labelling: Labelling, training: Training, reading: Reading
) -> "TrainingRequest":
    from hsiscale.bands import parse_band_numbers
    from hsiscale.jobs.training import TrainingRequest
    from hsiscale.training.settings import Settings

    settings = asdict(training)
    if training.bands is not None:
        settings["bands"] = parse_band_numbers(training.bands)
    return TrainingRequest(
        scenes=scenes,
        labels=labelling.labels,
        settings=Settings(**settings),
        scene_options=_scene_options(reading),
        label_options=_label_options(labelling),
    )


@app.command(cls=Command)
@with_groups
def demo(
    console: Console,
    computing: Computing,
    output: Annotated[str, option("Where to write.", "DIR", flags=OUTPUT_FLAGS)] = "hsiscale-demo",
    overwrite: Overwrite = False,
) -> None:
    """Classify the Indian Pines scene, which needs no download."""
    with running(console, printing.print_demo, computing) as finish:
        from hsiscale.jobs import demo as job

        finish(job.demo(output, overwrite=overwrite))


@app.command(cls=Command)
@with_groups
def classify(
    scenes: Scenes,
    labelling: Labelling,
    maps: Maps,
    training: Training,
    reading: Reading,
    computing: Computing,
    console: Console,
    estimate: Annotated[bool, option("Estimate the map's accuracy.")] = True,
    save_model: Annotated[str | None, option("Keep the model too.", "MODEL.npz")] = None,
    report: Report = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Train on the labels, map the scene, and estimate the map's accuracy."""
    with running(console, printing.print_classification, computing) as finish:
        from hsiscale.jobs import training as job

        result = job.classify(
            _training_request(scenes, labelling, training, reading),
            _map_options(maps),
            overwrite=overwrite,
            resume=resume,
            estimate=estimate,
            model_path=save_model,
            report=report,
        )
        finish(result)


@app.command(cls=Command)
@with_groups
def train(
    scenes: Scenes,
    labelling: Labelling,
    output: Annotated[str, option("The model to write.", "MODEL.npz", flags=OUTPUT_FLAGS)],
    training: Training,
    reading: Reading,
    computing: Computing,
    console: Console,
    chunk: Annotated[int | None, option("No effect on a model.", min=1, hidden=True)] = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Train a model on the labels, and save it."""
    with running(console, printing.print_outputs, computing) as finish:
        from hsiscale.jobs import training as job

        request = _training_request(scenes, labelling, training, reading)
        finish(job.train(request, output, overwrite=overwrite, resume=resume))


@app.command(cls=Command)
@with_groups
def predict(
    scenes: Scenes,
    model: Annotated[str, option("A model from `hsiscale train`.", "MODEL.npz", flags=["--model"])],
    maps: Maps,
    reading: Reading,
    computing: Computing,
    console: Console,
    resample: Annotated[
        bool, option("Interpolate the model's bands.", flags=["--resample"])
    ] = False,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Map a scene, or a batch of scenes, with a saved model."""
    with running(console, printing.print_maps, computing) as finish:
        from hsiscale.jobs import predicting as job

        result = job.predict(
            scenes,
            model,
            options=_scene_options(reading),
            maps=_map_options(maps),
            overwrite=overwrite,
            resume=resume,
            resample=resample,
        )
        finish(result)


@app.command(cls=Command)
@with_groups
def assess(
    map_path: MapPath,
    labelling: Labelling,
    computing: Computing,
    console: Console,
    design: Annotated[
        str | None, option("For points drawn at random in each map class.", "stratified")
    ] = None,
    nodata: Nodata = None,
    mask: Mask = None,
    chunk: Annotated[int | None, option("No effect on the result.", min=1, hidden=True)] = None,
    report: Report = None,
    overwrite: Overwrite = False,
) -> None:
    """Compare a class map with references, and estimate the classes' areas."""
    with running(console, printing.print_assessment, computing) as finish:
        from hsiscale.jobs import assessing as job

        result = job.assess(
            job.open_map(map_path, nodata, mask),
            labelling.labels,
            _label_options(labelling),
            design=design,
            report=report,
            overwrite=overwrite,
        )
        finish(result)


@app.command(cls=Command)
@with_groups
def sample(
    map_path: MapPath,
    console: Console,
    output: Annotated[str, option("The points.", "FILE.gpkg", flags=OUTPUT_FLAGS)] = "sample.gpkg",
    per_class: Annotated[
        int | None, option("Random points in each class (50).", "N", min=1)
    ] = None,
    confidence: Annotated[str | None, option("Suggest doubtful places instead.", "FILE")] = None,
    dissimilarity: Annotated[
        str | None, option("Suggest places that are unlike every label instead.", "FILE")
    ] = None,
    count: Annotated[int | None, option("How many to suggest (30).", "N", min=1)] = None,
    seed: Annotated[int, option("For the random points.", "N", min=0)] = 0,
    nodata: Nodata = None,
    mask: Mask = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw reference points for `assess`, or suggest where more labels would help."""
    with running(console, printing.print_sample) as finish:
        from hsiscale.jobs import assessing as job

        result = job.sample(
            job.open_map(map_path, nodata, mask),
            output,
            per_class=per_class,
            confidence=confidence,
            dissimilarity=dissimilarity,
            count=count,
            seed=seed,
            overwrite=overwrite,
        )
        finish(result)


@app.command(cls=Command)
@with_groups
def explain(
    model: Annotated[str, typer.Argument(metavar="MODEL.npz")],
    console: Console,
    top: Annotated[int | None, option("List so many bands (10; all in JSON).", "N", min=1)] = None,
    select: Annotated[int | None, option("Choose bands that are not alike.", "N", min=1)] = None,
    report: Report = None,
    overwrite: Overwrite = False,
) -> None:
    """Rank a model's bands, and show its spatial factors."""
    with running(console, printing.print_explanation) as finish:
        from hsiscale.jobs import inspecting as job

        if top is None and not console.json:
            top = _LISTED_BANDS
        finish(job.explain(model, top=top, select=select, report=report, overwrite=overwrite))


@app.command(cls=Command)
@with_groups
def info(
    paths: Annotated[list[str], typer.Argument(metavar="SCENE... | MODEL.npz")],
    reading: Reading,
    console: Console,
) -> None:
    """Describe a scene or a model."""
    with running(console, printing.print_description) as finish:
        from hsiscale.jobs import inspecting as job

        finish(job.info(paths, _scene_options(reading)))


@app.command(cls=Command)
@with_groups
def convert(
    scenes: Scenes,
    output: Annotated[str, option("The store to write.", "CUBE.zarr", flags=OUTPUT_FLAGS)],
    reading: Reading,
    computing: Computing,
    console: Console,
    chunk: Chunk = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a scene as a Zarr cube that reads fast."""
    with running(console, printing.print_outputs, computing) as finish:
        from hsiscale.jobs import inspecting as job

        finish(
            job.convert(scenes, _scene_options(reading), output, chunk=chunk, overwrite=overwrite)
        )


@app.command("qgis-plugin")
@with_groups
def qgis_plugin(
    console: Console,
    output: Annotated[str, option("The plugin.", "FILE.zip", flags=OUTPUT_FLAGS)] = "hsiscale.zip",
    overwrite: Overwrite = False,
) -> None:
    """Write a plugin that runs this hsiscale from QGIS, for Plugins > Install from ZIP."""
    with running(console, printing.print_outputs) as finish:
        from hsiscale.qgis_plugin.archive import write_plugin

        finish({"output": write_plugin(output, overwrite=overwrite)})
