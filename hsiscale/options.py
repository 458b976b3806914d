"""Each option once, with its type, its limits and its help. It loads without the numeric stack.

The groups below are what the workflow takes. The command makes its flags from their fields, the
classifiers their parameters, the plugin its dialogs, and messages their Python spelling.
A group's docstring is its heading in the command's help.
"""

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Annotated, Any, get_args

from hsiscale import wording
from hsiscale.bands import MAX_BANDS, parse_band_numbers
from hsiscale.errors import SettingsError


@dataclass(frozen=True, eq=False)
class Option:
    """What an option's annotation says, beside its type.

    Attributes:
        metavar: Stands for its value in the help.
        choices: The values that it takes, each with its title in QGIS.
        least: With this, it is checked to be a finite number, up to `most`.
        title: Its label in QGIS. The dialogs offer every option that has one.
        python: How to give it in Python, with {} for the value, if not as an argument of its name.
        flags: Its spellings on the command line, if it has more than its name.
        once: Whether two values are refused. Whoever gives two would want both, and get a wrong
            map. Scripts override any other option by adding it again.
    """

    help: str
    metavar: str | None = None
    choices: Mapping[str, str] | None = None
    least: int | None = None
    most: float = math.inf
    title: str | None = None
    python: str | None = None
    flags: tuple[str, ...] = ()
    once: bool = False
    hidden: bool = False


def option_in(annotation: object) -> Option | None:
    return next((item for item in get_args(annotation) if isinstance(item, Option)), None)


def value_type(annotation: object) -> type:
    """Return bool, int, float or str, or tuple for an option that can be repeated."""
    declared, *_ = get_args(annotation)
    if getattr(declared, "__origin__", None) is tuple:
        return tuple
    kinds = get_args(declared) or (declared,)
    return next((kind for kind in (bool, int, float) if kind in kinds), str)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def several(given: Any) -> tuple[Any, ...]:
    """Return the values of a repeatable option, of which Python may give one, a list or None."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    values = given if is_list else [given]
    return tuple(value for value in values if value not in (None, ""))


@dataclass(kw_only=True)
class _Checked:
    """Options that are checked against their choices and limits when they are made."""

    def __post_init__(self) -> None:
        for field in fields(self):
            option, value = option_in(field.type), getattr(self, field.name)
            if option is None or (value is None and field.default is None):
                continue
            if option.choices:
                is_choice = isinstance(value, str) and value in option.choices
                *others, last = option.choices
                rule = f"{', '.join(others)} or {last}" if others else last
                self._require(field.name, is_choice, rule)
            elif option.least is not None:
                kind = value_type(field.type)
                is_number = isinstance(value, numbers.Integral if kind is int else numbers.Real)
                rule = f"a {'whole ' if kind is int else ''}number from {option.least}"
                rule += f" to {option.most}" if option.most < math.inf else ""
                fits = is_number and option.least <= value <= option.most and value < math.inf
                self._require(field.name, fits, rule)
                setattr(self, field.name, kind(value))  # JSON cannot hold NumPy's numbers.

    def _require(self, name: str, sound: bool, rule: str) -> None:
        if not sound:
            raise SettingsError(f"{flag_of(name)} must be {rule}, not {getattr(self, name)!r}.")


@dataclass(kw_only=True)
class SceneOptions(_Checked):
    """Scene"""

    nodata: Annotated[
        float | None,
        Option(
            "A value that means no data, beside the file's own.",
            "VALUE",
            title="Nodata value (beside the file's own)",
            python="open_cube(nodata={})",
            once=True,
        ),
    ] = None
    mask: Annotated[
        str | os.PathLike[str] | None,
        Option(
            "Keep only what is inside polygons, or not 0 in a raster.",
            "FILE",
            python="open_cube(mask={})",
            once=True,
        ),
    ] = None
    exclude: Annotated[
        tuple[str | os.PathLike[str], ...],
        Option(
            "Drop what is inside polygons, or not 0 in a raster; repeat it.",
            "FILE",
            python="open_cube(exclude={})",
        ),
    ] = ()
    drop_clouds: Annotated[
        bool,
        Option(
            "Drop what the product flags as cloud or shadow.",
            title="Leave out clouds (as the product flags them)",
            python="open_cube(drop_clouds=True)",
        ),
    ] = False
    variable: Annotated[
        tuple[str, ...],
        Option(
            "The array, in a file with several; repeat it to stack.",
            "NAME",
            title="Variable (in a file with several arrays)",
            python="open_cube(variable={})",
        ),
    ] = ()
    band_axis: Annotated[
        str | None,
        Option(
            "For arrays with unnamed axes.",
            choices={"first": "First", "last": "Last"},
            python="open_cube(band_axis={})",
        ),
    ] = None


@dataclass(kw_only=True)
class LabelOptions(_Checked):
    """Labels"""

    field: Annotated[
        tuple[str, ...],
        Option("The attribute of classes, or layer; repeat it for files that differ.", "NAME"),
    ] = ()
    layer: Annotated[
        tuple[str, ...],
        Option(
            "The layer; repeat it, or quote a pattern such as '*'.",
            "NAME",
            python="open_labels(layer={})",
        ),
    ] = ()
    labels_nodata: Annotated[
        float | None,
        Option(
            "The value for unlabelled in a label raster.",
            "VALUE",
            python="open_labels(nodata={})",
            once=True,
        ),
    ] = None
    labels_crs: Annotated[
        Any,  # Whatever pyproj takes.
        Option("Their CRS, if missing or wrong; or pixels.", "CRS", python="open_labels(crs={})"),
    ] = None
    min_cover: Annotated[
        float | None,
        Option(
            "Label only pixels that a class's polygons cover by this share.",
            "SHARE",
            least=0,
            most=1,
            title="Least share of a pixel inside its polygon",
            python="open_labels(min_cover={})",
        ),
    ] = None
    keep_rare: bool = True  # In a sample of very many labels. It is no option: the reader sets it.

    @property
    def in_pixels(self) -> bool:
        """Whether the user says that coordinates are the scene's columns and rows."""
        return isinstance(self.labels_crs, str) and self.labels_crs.lower() == "pixels"

    @property
    def wkt(self) -> str | None:
        """`labels_crs` as WKT."""
        if not self.labels_crs or self.in_pixels:
            return None
        import pyproj

        try:
            return pyproj.CRS.from_user_input(self.labels_crs).to_wkt()
        except pyproj.exceptions.CRSError:
            raise SettingsError(
                f"--labels-crs cannot take {self.labels_crs!r}. Give a code such as EPSG:32633."
            ) from None


@dataclass(kw_only=True, eq=False)
class TrainingOptions:
    """A classifier's parameters, as they were given. None leaves a choice to the preset."""

    preset: Annotated[
        str,
        Option(
            "Validation, or the paper's settings.",
            choices={"auto": "Chosen from the labels", "paper": "As in the paper"},
            title="Settings",
        ),
    ] = "auto"
    window: Annotated[
        int | None,
        Option("The window's side; odd.", "S", least=1, most=51, title="Window (odd, in pixels)"),
    ] = None
    hidden: Annotated[
        int | None, Option("Hidden units.", "Q", least=1, most=4096, title="Hidden units")
    ] = None
    rank: Annotated[
        int, Option("Rank-1 terms in each weight.", "R", least=1, most=16, title="Rank")
    ] = 1
    bands: Annotated[
        Iterable[int] | str | None,
        Option("Such as 1-50,60.", "LIST", title="Bands to use (such as 1-50,60)", once=True),
    ] = None
    width: Annotated[
        float | None,
        Option(
            "σ of the spatial factors.",
            "PIXELS",
            least=0,
            most=12,
            title="Width of the spatial factors (in pixels)",
        ),
    ] = None
    whitening: Annotated[
        str | None,
        Option(
            "How to weigh the bands.",
            choices={"mnf": "MNF", "half": "Half", "none": "None"},
            title="Whitening",
        ),
    ] = None
    decay: Annotated[
        float | None, Option("Weight decay.", "VALUE", least=0, title="Weight decay")
    ] = None
    smoothing: Annotated[
        int | None,
        Option(
            "Radius of the smoothing; 0 for none.",
            "PIXELS",
            least=0,
            most=25,
            title="Smoothing radius (in pixels; 0 for none)",
        ),
    ] = None
    class_weight: Annotated[
        str | None,
        Option(
            "What rare classes weigh.",
            choices={"auto": "Automatic", "balanced": "Balanced", "none": "As labelled"},
            title="Weight of rare classes",
        ),
    ] = None
    solver: Annotated[
        str | None,
        Option("The optimiser.", choices={"lbfgs": "L-BFGS", "alternating": "Alternating"}),
    ] = None
    iterations: Annotated[
        int | None,
        Option("The most that the solver takes.", "N", least=1, most=100_000, title="Iterations"),
    ] = None
    seed: Annotated[
        int, Option("For the start and the splits.", "N", least=0, title="Random seed")
    ] = 0


@dataclass(kw_only=True)
class Settings(TrainingOptions, _Checked):
    """Training (what is left out is chosen from the labels)"""

    kind: Annotated[
        str,
        Option(
            "A network, or logistic regression.",
            choices={"fnn": "Neural network", "logistic": "Logistic regression"},
            title="Classifier",
        ),
    ] = "fnn"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window is not None:
            self._require("window", self.window % 2 == 1, "odd, so that it has a centre")
        if self.bands is not None:
            self._require("bands", isinstance(self.bands, Iterable), 'a list, or such as "1-50,60"')
            given = [
                *(parse_band_numbers(self.bands) if isinstance(self.bands, str) else self.bands)
            ]
            sound = all(isinstance(n, numbers.Integral) and 1 <= n <= MAX_BANDS for n in given)
            self._require("bands", sound and len(given) > 0, "a list of numbers from 1")
            self.bands = sorted({int(number) for number in given})
        if self.kind == "logistic" and self.hidden is not None:
            raise SettingsError("Logistic regression has no hidden units. Leave out --hidden.")

    @property
    def band_numbers(self) -> list[int]:
        """Those to use, in order. There are none if the choice is open."""
        return [int(number) for number in self.bands or ()]

    @property
    def activation(self) -> str:
        if self.kind == "logistic":
            return "identity"
        return "sigmoid" if self.preset == "paper" else "relu"

    @property
    def trains_spatial_factors(self) -> bool:
        """Whether training needs each label's whole window, and not just its smoothed pixel."""
        return self.preset == "paper" or self.rank > 1 or self.solver == "alternating"

    def to_json(self) -> dict[str, Any]:
        """Return the settings that are not left open."""
        return {name: value for name, value in asdict(self).items() if value is not None}


@dataclass(kw_only=True)
class MapOptions(_Checked):
    """Maps"""

    extent: Annotated[
        Any,  # Whatever `scenes.masks.extent` takes.
        Option(
            "Only this area: polygons, or a box in the scene's coordinates.",
            "FILE|XMIN,YMIN,XMAX,YMAX",
            once=True,
        ),
    ] = None
    probability_type: Annotated[
        str,
        Option(
            "The type of probabilities and confidence.",
            choices={"uint8": "8 bits", "uint16": "16 bits", "float32": "Floating point"},
        ),
    ] = "float32"
    min_confidence: Annotated[
        float,
        Option(
            "Leave less confident pixels as nodata.",
            "P",
            least=0,
            most=1,
            title="Least confidence to map a pixel",
        ),
    ] = 0.0
    unknown: Annotated[
        bool,
        Option(
            "Leave pixels that are unlike every label as nodata.",
            title="Leave out pixels that are unlike every label",
        ),
    ] = False
    resample: Annotated[
        bool,
        Option(
            "Interpolate the model's bands.",
            title="Interpolate the model's bands (for another sensor)",
        ),
    ] = False
    chunk: Annotated[
        int | None, Option("The side of a chunk; by default it fits the file.", "PIXELS", least=1)
    ] = None


OUTPUT_FLAGS = ("--output", "-o")


@dataclass(kw_only=True)
class MapFiles:
    """Outputs"""

    output: Annotated[
        str,
        Option(
            "A GeoTIFF or .zarr. A folder, or {name} in it, gives each scene a map.",
            "MAP.tif",
            flags=OUTPUT_FLAGS,
        ),
    ]
    probabilities: Annotated[str | None, Option("Also write a band for each class.", "FILE")] = None
    confidence: Annotated[str | None, Option("Also write the top probability.", "FILE")] = None
    dissimilarity: Annotated[
        str | None,
        Option(
            "Also write how unlike every label each pixel is.",
            "FILE",
            python="model.dissimilarity(cube)",
        ),
    ] = None


@dataclass(kw_only=True)
class Replacing:
    """Outputs"""

    overwrite: Annotated[bool, Option("Replace outputs that exist.")] = False
    resume: Annotated[bool, Option("Continue a run that was interrupted.")] = False


@dataclass(kw_only=True)
class AssessOptions(_Checked):
    """References"""

    design: Annotated[
        str | None,
        Option(
            "For points drawn at random in each map class.", choices={"stratified": "Stratified"}
        ),
    ] = None


@dataclass(kw_only=True)
class SampleOptions(_Checked):
    """Points"""

    per_class: Annotated[int | None, Option("Random points in each class (50).", "N", least=1)] = (
        None
    )
    count: Annotated[int | None, Option("How many places to suggest (30).", "N", least=1)] = None
    seed: Annotated[int, Option("For the random points.", "N", least=0, title="Random seed")] = 0


wording.ARGUMENTS.update(
    {
        flag_of(field.name): option.python
        or f"{field.name}={'True' if value_type(field.type) is bool else '{}'}"
        for group in (
            *(SceneOptions, LabelOptions, Settings, MapOptions, MapFiles),
            *(Replacing, AssessOptions, SampleOptions),
        )
        for field in fields(group)
        if (option := option_in(field.type))
    }
)


# Only the command has the rest. Python takes its threads and workers from Dask.


@dataclass(kw_only=True)
class Computing(_Checked):
    """Computing"""

    threads: Annotated[
        int | None, Option("Threads, here or in each worker.", "N", least=1, title="Threads")
    ] = None
    workers: Annotated[int | None, Option("Start local worker processes.", "N", least=1)] = None
    scheduler: Annotated[
        str | None, Option("Join a Dask cluster; or its .json file.", "ADDRESS")
    ] = None
    memory: Annotated[str | None, Option("Training spills to disk to fit, as in 4GiB.", "SIZE")] = (
        None
    )


@dataclass(kw_only=True)
class Console:
    """Options"""

    json: Annotated[bool, Option("Print the result as one JSON object.")] = False
    quiet: Annotated[bool, Option("Show no progress.", flags=("--quiet", "-q"))] = False
    progress: Annotated[
        str | None, Option("Give progress and messages as lines of JSON.", "json")
    ] = None
