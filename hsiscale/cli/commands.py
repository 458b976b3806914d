"""The commands. Each turns its options into a job, and prints the result."""

from dataclasses import asdict
from typing import Annotated, Any

import typer

from hsiscale.cli import printing
from hsiscale.cli.options import (
    Chunk,
    Computing,
    Labelling,
    Map,
    Mapping,
    Mask,
    Nodata,
    Output,
    Overwrite,
    Reading,
    Report,
    Resume,
    Scenes,
    Training,
    option,
    with_groups,
)
from hsiscale.cli.running import running
from hsiscale.version import __version__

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
        option("Print the version.", None, "--version", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Turn a hyperspectral scene and a few labels into a classification GeoTIFF."""


def _scene_options(reading: Reading) -> Any:
    from hsiscale.scenes.opening import SceneOptions

    return SceneOptions(**asdict(reading))


def _label_options(labelling: Labelling) -> Any:
    from hsiscale.labels.reading import LabelOptions

    return LabelOptions(labelling.field, labelling.layer, labelling.labels_crs)


def _course(scenes: list[str], labelling: Labelling, training: Training, reading: Reading) -> Any:
    from hsiscale.bands import parse_band_numbers
    from hsiscale.jobs.training import TrainingRequest
    from hsiscale.training.settings import Settings

    bands = None if training.bands is None else parse_band_numbers(training.bands)
    values: dict[str, Any] = {**asdict(training), "bands": bands}
    settings = Settings(**values)
    options = _scene_options(reading), _label_options(labelling)
    return TrainingRequest(scenes, labelling.labels, settings, *options)


@app.command()
@with_groups
def demo(
    out: Output,
    computing: Computing,
    output: Annotated[str, option("Where to write.", "DIR", "--output", "-o")] = "hsiscale-demo",
    overwrite: Overwrite = False,
) -> None:
    """Classify the Indian Pines scene, which needs no download."""
    with running(out, printing.demo, computing) as finish:
        from hsiscale.jobs import demo as job

        finish(job.demo(output, overwrite))


@app.command()
@with_groups
def classify(
    scenes: Scenes,
    labelling: Labelling,
    mapping: Mapping,
    training: Training,
    reading: Reading,
    computing: Computing,
    out: Output,
    estimate: Annotated[bool, option("Estimate the accuracy on held-out labels.")] = True,
    save_model: Annotated[str | None, option("Keep the model too.", "MODEL.npz")] = None,
    report: Report = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Train on the labels, map the scene, and estimate the map's accuracy."""
    with running(out, printing.classified, computing) as finish:
        from hsiscale.jobs import training as job
        from hsiscale.jobs.targets import MapOptions

        course, maps = _course(scenes, labelling, training, reading), MapOptions(**asdict(mapping))
        finish(job.classify(course, maps, overwrite, resume, estimate, save_model, report))


@app.command()
@with_groups
def train(
    scenes: Scenes,
    labelling: Labelling,
    output: Annotated[str, option("The model to write.", "MODEL.npz", "--output", "-o")],
    training: Training,
    reading: Reading,
    computing: Computing,
    out: Output,
    chunk: Annotated[int | None, option("No effect on a model.", min=1, hidden=True)] = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Train a model on the labels, and save it."""
    with running(out, printing.written, computing) as finish:
        from hsiscale.jobs import training as job

        finish(job.train(_course(scenes, labelling, training, reading), output, overwrite, resume))


@app.command()
@with_groups
def predict(
    scenes: Scenes,
    model: Annotated[str, option("A model from `hsiscale train`.", "MODEL.npz", "--model")],
    mapping: Mapping,
    reading: Reading,
    computing: Computing,
    out: Output,
    resample: Annotated[bool, option("Interpolate the model's bands.", None, "--resample")] = False,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Map a scene, or a batch of scenes, with a saved model."""
    with running(out, printing.maps, computing) as finish:
        from hsiscale.jobs import predicting as job
        from hsiscale.jobs.targets import MapOptions

        options, maps = _scene_options(reading), MapOptions(**asdict(mapping))
        finish(job.predict(scenes, model, options, maps, overwrite, resume, resample))


@app.command()
@with_groups
def assess(
    map_path: Map,
    labelling: Labelling,
    computing: Computing,
    out: Output,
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
    with running(out, printing.assessed, computing) as finish:
        from hsiscale.jobs import assessing as job

        raster, options = job.open_map(map_path, nodata, mask), _label_options(labelling)
        finish(job.assess(raster, labelling.labels, options, design, report, overwrite))


@app.command()
@with_groups
def sample(
    map_path: Map,
    out: Output,
    output: Annotated[str, option("The points.", "FILE.gpkg", "--output", "-o")] = "sample.gpkg",
    per_class: Annotated[
        int | None, option("Random points in each class (50).", "N", min=1)
    ] = None,
    confidence: Annotated[str | None, option("Suggest doubtful places instead.", "FILE")] = None,
    count: Annotated[int | None, option("How many to suggest (30).", "N", min=1)] = None,
    seed: Annotated[int, option("For the random points.", "N", min=0)] = 0,
    nodata: Nodata = None,
    mask: Mask = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw reference points for `assess`, or suggest where more labels would help."""
    with running(out, printing.sampled) as finish:
        from hsiscale.jobs import assessing as job

        raster = job.open_map(map_path, nodata, mask)
        finish(job.sample(raster, output, per_class, confidence, count, seed, overwrite))


@app.command()
@with_groups
def explain(
    model: Annotated[str, typer.Argument(metavar="MODEL.npz")],
    out: Output,
    top: Annotated[int | None, option("List so many bands (10; all in JSON).", "N", min=1)] = None,
    select: Annotated[int | None, option("Choose bands that are not alike.", "N", min=1)] = None,
    report: Report = None,
    overwrite: Overwrite = False,
) -> None:
    """Rank a model's bands, and show its spatial factors."""
    with running(out, printing.explained) as finish:
        from hsiscale.jobs import inspecting as job

        finish(job.explain(model, top or (None if out.json else 10), select, report, overwrite))


@app.command()
@with_groups
def info(
    paths: Annotated[list[str], typer.Argument(metavar="SCENE... | MODEL.npz")],
    reading: Reading,
    out: Output,
) -> None:
    """Describe a scene or a model."""
    with running(out, printing.described) as finish:
        from hsiscale.jobs import inspecting as job

        finish(job.info(paths, _scene_options(reading)))


@app.command()
@with_groups
def convert(
    scenes: Scenes,
    output: Annotated[str, option("The store to write.", "CUBE.zarr", "--output", "-o")],
    reading: Reading,
    computing: Computing,
    out: Output,
    chunk: Chunk = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a scene as a Zarr cube that reads fast."""
    with running(out, printing.written, computing) as finish:
        from hsiscale.jobs import inspecting as job

        finish(job.convert(scenes, _scene_options(reading), output, chunk, overwrite))
