"""Each option once, with its type, its limits and its help. It loads without the numeric stack.

The groups below are what the workflow takes. The command makes its flags from their fields, the
classifiers their parameters, the plugin its dialogs, and messages their Python spelling.
A group's docstring is its heading in the command's help.
"""

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, Field, asdict, dataclass, field, fields
from typing import Any, get_args, get_origin

from hsiscale import wording
from hsiscale.bands import MAX_BANDS, parse_band_numbers
from hsiscale.errors import SettingsError


@dataclass(frozen=True, eq=False)
class Option:
    """What is known of an option, beside its name, its type and its default.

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


def _option(default: Any, help: str, metavar: str | None = None, **more: Any) -> Any:
    """Declare a field of a group. `more` are the further attributes of `Option`."""
    return field(default=default, metadata={"option": Option(help, metavar, **more)})


def options_in(group: Any) -> list[tuple[Field[Any], Option]]:
    return [(one, one.metadata["option"]) for one in fields(group) if one.metadata]


def value_type(declared: object) -> type:
    """Return bool, int, float or str, or tuple for an option that can be repeated."""
    kinds = get_args(declared) or (declared,)
    if tuple in map(get_origin, (declared, *kinds)):
        return tuple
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
        for one, option in options_in(self):
            value = getattr(self, one.name)
            if value is None and one.default is None:
                continue
            if option.choices:
                is_choice = isinstance(value, str) and value in option.choices
                *others, last = option.choices
                rule = f"{', '.join(others)} or {last}" if others else last
                self._require(one.name, is_choice, rule)
            elif option.least is not None:
                kind = value_type(one.type)
                is_number = isinstance(value, numbers.Integral if kind is int else numbers.Real)
                rule = f"a {'whole ' if kind is int else ''}number from {option.least}"
                rule += f" to {option.most}" if option.most < math.inf else ""
                fits = is_number and option.least <= value <= option.most and value < math.inf
                self._require(one.name, fits, rule)
                setattr(self, one.name, kind(value))  # JSON cannot hold NumPy's numbers.

    def _require(self, name: str, sound: bool, rule: str) -> None:
        if not sound:
            raise SettingsError(f"{flag_of(name)} must be {rule}, not {getattr(self, name)!r}.")


@dataclass(kw_only=True)
class SceneOptions(_Checked):
    """Scene"""

    nodata: float | None = _option(
        None,
        "A value that means no data, beside the file's own.",
        "VALUE",
        title="Nodata value (beside the file's own)",
        python="open_cube(nodata={})",
        once=True,
    )
    mask: str | os.PathLike[str] | None = _option(
        None,
        "Keep only what is inside polygons, or not 0 in a raster; or quote a glob.",
        "FILE",
        python="open_cube(mask={})",
        once=True,
    )
    exclude: tuple[str | os.PathLike[str], ...] = _option(
        (),
        "Drop what is inside polygons, or not 0 in a raster; repeat it, or quote a glob.",
        "FILE",
        python="open_cube(exclude={})",
    )
    keep_clouds: bool = _option(
        False,
        "Keep what the product flags as cloud or shadow.",
        title="Keep clouds (which the product flags)",
        python="open_cube(keep_clouds=True)",
    )
    drop_clouds: bool = _option(
        False,
        "Insist on dropping those: stop if the flags are missing.",
        title="Leave out clouds (and stop if the product has no flags)",
        python="open_cube(drop_clouds=True)",
    )
    variable: tuple[str, ...] = _option(
        (),
        "The array, in a file with several; repeat it to stack.",
        "NAME",
        title="Variable (in a file with several arrays)",
        python="open_cube(variable={})",
    )
    band_axis: str | None = _option(
        None,
        "For arrays with unnamed axes.",
        choices={"first": "First", "last": "Last"},
        python="open_cube(band_axis={})",
    )
    stack: bool = _option(
        False,
        "The files are the bands of one scene, over the area that they share.",
        title="Stack all the layers (over the area that they share)",
        python="open_cube(stack=True)",
    )
    separate: bool = _option(
        False,
        "The files, or their dates, are separate scenes.",
        python="open_cube once for each",
    )
    balance: bool = _option(
        True,
        "Bring scenes to one light, by the ground that they share.",
        title="Balance scenes that overlap",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stack and self.separate:
            raise SettingsError("--stack and --separate contradict each other. Give one.")
        if self.keep_clouds and self.drop_clouds:
            raise SettingsError("--keep-clouds and --drop-clouds contradict each other. Give one.")


@dataclass(kw_only=True)
class LabelOptions(_Checked):
    """Labels"""

    field: tuple[str, ...] = _option(
        (), "The attribute of classes, or layer; or of a quantity. Repeat it for more.", "NAME"
    )
    layer: tuple[str, ...] = _option(
        (),
        'The layer; repeat it, or quote a pattern such as "*".',
        "NAME",
        python="open_labels(layer={})",
    )
    labels_nodata: float | None = _option(
        None,
        "The value for unlabelled in a label raster.",
        "VALUE",
        python="open_labels(nodata={})",
        once=True,
    )
    # Whatever pyproj takes.
    labels_crs: Any = _option(
        None, "Their CRS, if missing or wrong; or pixels.", "CRS", python="open_labels(crs={})"
    )
    min_cover: float | None = _option(
        None,
        "Label only pixels that a class's polygons cover by this share.",
        "SHARE",
        least=0,
        most=1,
        title="Least share of a pixel inside its polygon",
        python="open_labels(min_cover={})",
    )
    fraction_field: tuple[str, ...] = _option(
        (), "A field with a class's measured share; repeat it.", "NAME"
    )
    group: str | None = _option(
        None, "Hold out together the labels that share this field.", "FIELD", once=True
    )
    as_references: bool = False  # Whether they test a map. It is no option: `assess` sets it.
    mapped: tuple[str, ...] = ()  # The quantities of that map, which stand in for `field`.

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

    preset: str = _option(
        "auto",
        "Validation, or the paper's settings.",
        choices={"auto": "Chosen from the labels", "paper": "As in the paper"},
        title="Settings",
    )
    window: int | None = _option(
        None, "The window's side; odd.", "S", least=1, most=51, title="Window (odd, in pixels)"
    )
    hidden: int | None = _option(
        None, "Hidden units.", "Q", least=1, most=4096, title="Hidden units"
    )
    rank: int = _option(1, "Rank-1 terms in each weight.", "R", least=1, most=16, title="Rank")
    bands: Iterable[int] | str | None = _option(
        None, "Such as 1-50,60.", "LIST", title="Bands to use (such as 1-50,60)", once=True
    )
    width: float | None = _option(
        None,
        "σ of the spatial factors.",
        "PIXELS",
        least=0,
        most=12,
        title="Width of the spatial factors (in pixels)",
    )
    whitening: str | None = _option(
        None,
        "How to weigh the bands.",
        choices={"mnf": "MNF", "half": "Half", "none": "None"},
        title="Whitening",
    )
    decay: float | None = _option(None, "Weight decay.", "VALUE", least=0, title="Weight decay")
    smoothing: int | None = _option(
        None,
        "Radius of the smoothing; 0 for none.",
        "PIXELS",
        least=0,
        most=25,
        title="Smoothing radius (in pixels; 0 for none)",
    )
    class_weight: str | None = _option(
        None,
        "What rare classes weigh.",
        choices={"auto": "Automatic", "balanced": "Balanced", "none": "As labelled"},
        title="Weight of rare classes",
    )
    solver: str | None = _option(
        None, "The optimiser.", choices={"lbfgs": "L-BFGS", "alternating": "Alternating"}
    )
    iterations: int | None = _option(
        None, "The most that the solver takes.", "N", least=1, most=100_000, title="Iterations"
    )
    seed: int = _option(0, "For the start and the splits.", "N", least=0, title="Random seed")


WITHOUT_CLASSES: dict[str, Any] = {"smoothing": 0, "class_weight": "none", "solver": "lbfgs"}
ONLY_FOR_CLASSES = ("preset", "rank", "smoothing", "class_weight", "solver", "kind")


@dataclass(kw_only=True)
class Settings(TrainingOptions, _Checked):
    """Training (what is left out is chosen from the labels)"""

    kind: str = _option(
        "fnn",
        "A network, or logistic regression.",
        choices={"fnn": "Neural network", "logistic": "Logistic regression"},
        title="Classifier",
    )
    fractions: bool = _option(
        False, "Learn cover fractions, as `unmix` does.", python="Rank1Unmixer"
    )
    quantity: bool = _option(
        False, "Learn a measured quantity, as `regress` does.", python="Rank1Regressor"
    )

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
        if self.fractions and self.quantity:
            raise SettingsError("--fractions and --quantity contradict each other. Give one.")
        # What the preset fills in for the other kinds of map is no choice of the user's.
        for name in () if self.target == "classes" else ONLY_FOR_CLASSES:
            if getattr(self, name) not in (getattr(Settings, name), WITHOUT_CLASSES.get(name)):
                raise SettingsError(f"{flag_of(name)} is only for classes. Leave it out.")

    @property
    def target(self) -> str:
        """The name of the `Target` that the model is to give."""
        return "quantity" if self.quantity else "fractions" if self.fractions else "classes"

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
        given = asdict(self).items()
        return {name: value for name, value in given if value is not None and value is not False}


@dataclass(kw_only=True)
class MapOptions(_Checked):
    """Maps"""

    # Whatever `scenes.masks.extent` reads.
    extent: Any = _option(
        None,
        "Only this area: polygons, or a box in the scene's coordinates.",
        "FILE|XMIN,YMIN,XMAX,YMAX",
        once=True,
    )
    probability_type: str = _option(
        "float32",
        "The type of probabilities, confidence and fractions.",
        choices={"uint8": "8 bits", "uint16": "16 bits", "float32": "Floating point"},
    )
    min_confidence: float = _option(
        0.0,
        "Leave less confident pixels as nodata.",
        "P",
        least=0,
        most=1,
        title="Least confidence to map a pixel",
    )
    unknown: bool = _option(
        False,
        "Leave pixels that are unlike every label as nodata.",
        title="Leave out pixels that are unlike every label",
    )
    resample: bool = _option(
        False,
        "Interpolate the model's bands.",
        title="Interpolate the model's bands (for another sensor)",
    )
    chunk: int | None = _option(
        None, "The side of a chunk; by default it fits the file.", "PIXELS", least=1
    )


OUTPUT_FLAGS = ("--output", "-o")


@dataclass(kw_only=True)
class MapFiles:
    """Outputs"""

    output: str = _option(
        MISSING,
        "A GeoTIFF or .zarr. A folder, or {name} in it, gives each scene a map.",
        "MAP.tif",
        flags=OUTPUT_FLAGS,
    )
    probabilities: str | None = _option(None, "Also write a band for each class.", "FILE")
    confidence: str | None = _option(None, "Also write the top probability.", "FILE")
    uncertainty: str | None = _option(
        None,
        "Also write each value's standard deviation.",
        "FILE",
        python="model.uncertainty(cube)",
    )
    dissimilarity: str | None = _option(
        None,
        "Also write how unlike every label each pixel is.",
        "FILE",
        python="model.dissimilarity(cube)",
    )


@dataclass(kw_only=True)
class Replacing:
    """Outputs"""

    overwrite: bool = _option(False, "Replace outputs that exist.")
    resume: bool = _option(False, "Continue a run that was interrupted.")


@dataclass(kw_only=True)
class Checks:
    """Options"""

    force: bool = _option(
        False,
        "Go on although a check of fitness failed.",
        title="Force (go on although a check of fitness failed)",
    )


@dataclass(kw_only=True)
class MapContent(_Checked):
    """Maps"""

    holds: str | None = _option(
        None,
        "What another tool's raster holds, where that is in doubt.",
        choices={"classes": "Classes", "fractions": "Fractions", "quantity": "A quantity"},
        title="What the map holds (for another tool's)",
    )


@dataclass(kw_only=True)
class AssessOptions(_Checked):
    """References"""

    design: str | None = _option(
        None,
        "For another tool's random points in each map class.",
        choices={"stratified": "Stratified"},
    )
    by_feature: bool = _option(
        False,
        "Count each reference polygon once, by its commonest class.",
        title="Count each polygon once (by its commonest class)",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.design and self.by_feature:
            raise SettingsError("--design is for points, and --by-feature for polygons. Give one.")


@dataclass(kw_only=True)
class FinishOptions:
    """Finishing"""

    min_area: str | None = _option(
        None, "Smaller patches join their largest neighbour: 0.5ha, 200m2 or 9px.", "AREA"
    )
    # From Python, each new class's name with its old ones.
    merge: tuple[str, ...] | Mapping[str, Iterable[str | int]] = _option(
        (), "Make one class of several; repeat it.", "NEW=OLD,OLD"
    )


@dataclass(kw_only=True)
class SampleOptions(_Checked):
    """Points"""

    per_class: int | None = _option(None, "Random points in each class (50).", "N", least=1)
    count: int | None = _option(
        None, "How many places to suggest, or points in a map of values (50).", "N", least=1
    )
    seed: int = _option(0, "For the random points.", "N", least=0, title="Random seed")


wording.ARGUMENTS.update(
    {
        flag_of(one.name): option.python
        or f"{one.name}={'True' if value_type(one.type) is bool else '{}'}"
        for group in (
            *(SceneOptions, LabelOptions, Settings, MapOptions, MapFiles),
            *(Replacing, Checks, MapContent, AssessOptions, FinishOptions, SampleOptions),
        )
        for one, option in options_in(group)
    }
    | {"--no-balance": "open_cube(balance=False)"}
)


# Only the command has the rest. Python takes its threads and workers from Dask.


@dataclass(kw_only=True)
class Computing(_Checked):
    """Computing"""

    threads: int | None = _option(
        None, "Threads, here or in each worker.", "N", least=1, title="Threads"
    )
    workers: int | None = _option(None, "Start local worker processes.", "N", least=1)
    scheduler: str | None = _option(None, "Join a Dask cluster; or its .json file.", "ADDRESS")
    memory: str | None = _option(None, "Training spills to disk to fit, as in 4GiB.", "SIZE")


@dataclass(kw_only=True)
class Console:
    """Options"""

    json: bool = _option(False, "Print the result as one JSON object.")
    quiet: bool = _option(False, "Show no progress.", flags=("--quiet", "-q"))
    progress: str | None = _option(None, "Give progress and messages as lines of JSON.", "json")
