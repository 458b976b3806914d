"""Options that several commands share, in groups."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass
from typing import Annotated

import typer
from typer.models import OptionInfo


def option(
    text: str,
    metavar: str | None = None,
    *,
    flags: Sequence[str] = (),
    panel: str = "Options",
    min: int | None = None,
    hidden: bool = False,
) -> OptionInfo:
    """Describe an option. Without `flags`, Typer names it after its parameter."""
    return typer.Option(
        *flags, help=text, metavar=metavar, rich_help_panel=panel, min=min, hidden=hidden
    )


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the fields of a command's dataclass parameters as options of their own.

    Typer sees a function with one parameter for each field, and the command gets the dataclasses.
    """
    groups: dict[str, Callable[..., object]] = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flat += inspect.signature(parameter.annotation).parameters.values()
        else:
            flat.append(parameter)
    # Only as keywords may those without a default follow those with one.
    flat = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in flat]

    @functools.wraps(command)
    def expanded(**values: object) -> None:
        grouped = {}
        for name, group in groups.items():
            members = {field: values.pop(field) for field in inspect.signature(group).parameters}
            grouped[name] = group(**members)
        command(**grouped, **values)

    expanded.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return expanded


OUTPUT_FLAGS = ("--output", "-o")


_scene = functools.partial(option, panel="Scene")
_labels = functools.partial(option, panel="Labels")
_training = functools.partial(option, panel="Training (what is left out is chosen from the labels)")
_maps = functools.partial(option, panel="Maps")
_compute = functools.partial(option, panel="Computing")

Scenes = Annotated[
    list[str],
    typer.Argument(metavar="SCENE...", help="Files on one grid stack as bands; others are tiles."),
]
MapPath = Annotated[
    str, typer.Argument(metavar="MAP.tif", help="A raster of classes, from any tool.")
]
Overwrite = Annotated[bool, option("Replace outputs that exist.", flags=["--overwrite"])]
Resume = Annotated[bool, option("Continue a run that was interrupted.", flags=["--resume"])]
Report = Annotated[str | None, option("Write a self-contained report.", "FILE.html")]
Chunk = Annotated[
    int | None, _compute("The side of a chunk; by default it fits the file.", "PIXELS", min=1)
]
Nodata = Annotated[
    float | None, _scene("A value that means no data, beside the file's own.", "VALUE")
]
Mask = Annotated[
    str | None, _scene("Keep only what is inside polygons, or not 0 in a raster.", "FILE")
]


@dataclass(frozen=True)
class Console:
    json: Annotated[bool, option("Print the result as one JSON object.", flags=["--json"])] = False
    quiet: Annotated[bool, option("Show no progress.", flags=["--quiet", "-q"])] = False
    progress: Annotated[
        str | None, option("Give progress and messages as lines of JSON.", "json")
    ] = None


@dataclass(frozen=True)
class Reading:
    nodata: Nodata = None
    mask: Mask = None
    exclude: Annotated[
        list[str] | None,
        _scene("Drop what is inside polygons, or not 0 in a raster; repeat it.", "FILE"),
    ] = None
    drop_clouds: Annotated[
        bool, _scene("Drop what the product flags as cloud or shadow.", flags=["--drop-clouds"])
    ] = False
    variable: Annotated[
        list[str] | None, _scene("The array, in a file with several; repeat it to stack.", "NAME")
    ] = None
    band_axis: Annotated[str | None, _scene("For arrays with unnamed axes.", "first|last")] = None


@dataclass(frozen=True)
class Labelling:
    labels: Annotated[
        list[str], _labels("Polygons, points or a raster; repeat it, or quote a glob.", "FILE")
    ]
    field: Annotated[
        list[str] | None,
        _labels("The attribute of classes, or layer; repeat it for files that differ.", "NAME"),
    ] = None
    layer: Annotated[
        list[str] | None, _labels("The layer; repeat it, or quote a pattern such as '*'.", "NAME")
    ] = None
    labels_nodata: Annotated[
        float | None, _labels("The value for unlabelled in a label raster.", "VALUE")
    ] = None
    labels_crs: Annotated[
        str | None, _labels("Their CRS, if missing or wrong; or pixels.", "CRS")
    ] = None
    min_cover: Annotated[
        float | None,
        _labels("Label only pixels that a class's polygons cover by this share.", "SHARE"),
    ] = None


@dataclass(frozen=True)
class Training:
    kind: Annotated[str, _training("A network, or logistic regression.", "fnn|logistic")] = "fnn"
    preset: Annotated[str, _training("Validation, or the paper's settings.", "auto|paper")] = "auto"
    window: Annotated[int | None, _training("The side of the window; odd.", "S")] = None
    hidden: Annotated[int | None, _training("Hidden units.", "Q")] = None
    rank: Annotated[int, _training("Rank-1 terms in each weight.", "R")] = 1
    bands: Annotated[str | None, _training("Bands to use, such as 1-50,60.", "LIST")] = None
    width: Annotated[float | None, _training("σ of the spatial factors.", "PIXELS")] = None
    whitening: Annotated[str | None, _training("How to weigh the bands.", "mnf|half|none")] = None
    decay: Annotated[float | None, _training("Weight decay.", "VALUE")] = None
    smoothing: Annotated[
        int | None, _training("Radius of the smoothing; 0 for none.", "PIXELS")
    ] = None
    class_weight: Annotated[
        str | None, _training("What rare classes weigh.", "auto|balanced|none")
    ] = None
    solver: Annotated[str | None, _training("The optimiser.", "lbfgs|alternating")] = None
    iterations: Annotated[int | None, _training("The most that the solver takes.", "N")] = None
    seed: Annotated[int, _training("For the start and the splits.", "N")] = 0


@dataclass(frozen=True)
class Maps:
    output: Annotated[
        str,
        option(
            "A GeoTIFF or .zarr. A folder, or {name} in it, gives each scene a map.",
            "MAP.tif",
            flags=OUTPUT_FLAGS,
        ),
    ]
    probabilities: Annotated[str | None, _maps("Also write a band for each class.", "FILE")] = None
    probability_type: Annotated[
        str, _maps("The type of probabilities and confidence.", "uint8|uint16|float32")
    ] = "float32"
    confidence: Annotated[str | None, _maps("Also write the top probability.", "FILE")] = None
    min_confidence: Annotated[float, _maps("Leave less confident pixels as nodata.", "P")] = 0.0
    dissimilarity: Annotated[
        str | None, _maps("Also write how unlike every label each pixel is.", "FILE")
    ] = None
    unknown: Annotated[
        bool, _maps("Leave pixels that are unlike every label as nodata.", flags=["--unknown"])
    ] = False
    chunk: Chunk = None


@dataclass(frozen=True)
class Computing:
    threads: Annotated[int | None, _compute("Threads, here or in each worker.", "N", min=1)] = None
    workers: Annotated[int | None, _compute("Start local worker processes.", "N", min=1)] = None
    scheduler: Annotated[
        str | None, _compute("Join a Dask cluster; or its .json file.", "ADDRESS")
    ] = None
    memory: Annotated[
        str | None, _compute("Training spills to disk to fit, as in 4GiB.", "SIZE")
    ] = None
