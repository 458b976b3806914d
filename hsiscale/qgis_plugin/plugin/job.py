"""One run of an algorithm: its work folder, its log, and its outputs."""

from __future__ import annotations

import html
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingUtils,
)

from .delivery.open_files import files_closed
from .delivery.placing import Placing
from .delivery.replacing import folder_beside, replace_output
from .inputs import Inputs
from .parameters import Option, flag_of, options_of
from .process import JsonObject, check_cancelled, run_program
from .program import find_program
from .rasters import Raster, arguments_of

_RASTER_SUFFIXES = (".tif", ".tiff")
_FLAG = r"(?<![\w-])--[a-z]+(?:-[a-z]+)*"
_PLACEHOLDER = r" (?:FILE|NAME|VALUE|CRS|SHARE|LIST)\b"  # As in "--nodata VALUE".
# A password in a layer's source.
_LOGIN = r"""(?i)\b(?:password|pwd)=(?:\\?'.*?\\?'|[^\s&;'"]*)|(?<=://)[^/\s]*@"""
_MENUS = {"--labels-crs": "Layer > Set CRS of Layer(s)"}  # Flags whose work QGIS does itself.


class Job:
    """Runs hsiscale in a folder of its own, from which outputs move only once all are whole.

    So a failed run or Cancel leaves nothing behind, and harms no earlier output.

    Attributes:
        folder: Holds the exported layers and the unfinished outputs.
        destinations: Where each raster or other file is to go. It is empty if that is skipped.
        label_style: The colours that the classes already have, as a `.qml` file.
        protected: The files that no output may replace.
        layer_names: The layer behind each exported or temporary file, for messages.
    """

    def __init__(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> None:
        self.algorithm = algorithm
        self.inputs = Inputs(algorithm, parameters, context)
        self.parameters = self.inputs.parameters
        self.context = context
        self.feedback = feedback
        self.placing = Placing(parameters)
        self.folder = Path()
        self.destinations: dict[str, str] = {}
        self.label_style = b""
        self.protected: list[str] = []
        self.layer_names: dict[str, str] = {}
        # The exported layers will be gone, so the report tells how to repeat the run in QGIS.
        line = re.sub(_LOGIN, "", algorithm.asPythonCommand(parameters, context))
        outputs = "|".join(one.name() for one in algorithm.destinationParameterDefinitions())
        temporary = f"('(?:{outputs})':)'{re.escape(QgsProcessingUtils.tempFolder())}[^']*'"
        self._repeated = re.sub(temporary, r"\1'TEMPORARY_OUTPUT'", line)
        self._claimed: dict[str, Path] = {}  # By parameter.
        self._stage = ""

    @contextmanager
    def work_folder(self) -> Iterator[None]:
        """Make the folder, on the disk of the first file, which is the largest, and remove it."""
        for parameter in self.algorithm.destinationParameterDefinitions():
            # Each is asked for only once, as a temporary output would get a new path each time.
            name = parameter.name()
            if parameter.type() == "rasterDestination":
                self.destinations[name] = self.algorithm.parameterAsOutputLayer(*self.asking(name))
            elif parameter.type() == "fileDestination":
                self.destinations[name] = self.algorithm.parameterAsFileOutput(*self.asking(name))
        beside = next(iter(self.destinations.values()), "")
        if beside:
            self.folder = folder_beside(Path(beside).absolute())
        else:
            self.folder = Path(tempfile.mkdtemp(prefix=".hsiscale-"))
        try:
            yield
        finally:
            shutil.rmtree(self.folder, ignore_errors=True)

    def asking(self, name: str) -> tuple[Mapping[str, object], str, QgsProcessingContext]:
        """Return the arguments of QGIS's `parameterAs…` methods."""
        return self.parameters, name, self.context

    def text(self, name: str) -> str:
        return str(self.algorithm.parameterAsString(*self.asking(name)))

    def flag(self, name: str, flag: str) -> list[str]:
        """Return the flag with a parameter's text, if that is set."""
        return [f"{flag}={self.text(name)}"] if self.text(name) else []

    def file_flag(self, name: str, flag: str) -> list[str]:
        path = self.algorithm.parameterAsFile(*self.asking(name))
        return [f"{flag}={os.path.abspath(path)}"] if self.text(name) else []

    def scene_arguments(self) -> list[str]:
        """Return the files of the scene or the map, with the flags that their layers imply."""
        rasters = self._rasters("INPUT") + self._rasters("MORE_INPUTS")
        return arguments_of(rasters, not self.text("VARIABLE"), not self.text("NODATA"))

    def raster_flag(self, name: str, flag: str) -> list[str]:
        """Return the flag for a further raster, if that is set."""
        return [f"{flag}={raster.path}" for raster in self._rasters(name)]

    def _rasters(self, name: str) -> list[Raster]:
        rasters = self.inputs.rasters.get(name, [])
        for raster in rasters:
            self.protected += raster.files()
            if Path(QgsProcessingUtils.tempFolder()) in Path(raster.path).parents:
                self.layer_names[raster.path] = raster.name
            if raster.has_other_crs:
                self.feedback.pushWarning(
                    f"“{raster.name}” has another CRS in QGIS than in its file, and hsiscale reads "
                    "the file's. To change that, use Raster > Projections > Assign Projection."
                )
        return rasters

    def claim(
        self, name: str, suffixes: tuple[str, ...] = _RASTER_SUFFIXES, flag: str = ""
    ) -> list[str]:
        """Check where an output is to go, and return the flag to write it, unless it is skipped."""
        if not self.destinations[name]:
            return []
        path = Path(self.destinations[name]).absolute()
        folder_beside(path).rmdir()
        if path.suffix.lower() not in suffixes or path.is_dir():
            raise QgsProcessingException(f"{path} must be a file that ends in {suffixes[0]}.")
        self.check_is_free(path)
        self._claimed[name] = path
        return [f"{flag or flag_of(name)}={self._unfinished(name).name}"]

    def check_is_free(self, path: Path) -> None:
        taken = [*map(Path, self.protected), *self._claimed.values()]
        if any(same_file(path, other) for other in taken):
            raise QgsProcessingException(
                f"{path} is also an input or another output. Choose another name."
            )

    def _option_flag(self, option: Option) -> list[str]:
        algorithm, asked = self.algorithm, self.asking(option.name)
        if option.kind == "bool":
            is_changed = algorithm.parameterAsBoolean(*asked) != option.is_on
            return [flag_of("no_" * option.is_on + option.name)] if is_changed else []
        value = self.text(option.name)
        if option.choices:
            index = algorithm.parameterAsEnum(*asked)
            value = list(option.choices)[index] if index else ""
        elif value and option.kind in ("int", "float"):
            read = algorithm.parameterAsInt if option.kind == "int" else algorithm.parameterAsDouble
            value = str(read(*asked))
        return [f"{flag_of(option.name)}={value}"] if value else []

    def run(self, arguments: list[str]) -> JsonObject:
        """Run the algorithm's command with these arguments and its options, for its result."""
        arguments = [self.algorithm.name(), *arguments]
        for option in options_of(self.algorithm.name()):
            arguments += self._option_flag(option)
        program = find_program()
        program.environment["HSISCALE_COMMAND"] = self._repeated
        self.feedback.pushCommandInfo(" ".join([*program.command, *arguments]))
        return run_program(program, arguments, self.folder, self.feedback, self._on_event)

    def publish(self) -> dict[str, object]:
        """Move the outputs that were written into place, and return their paths by parameter."""
        check_cancelled(self.feedback)
        written = {
            name: destination
            for name, destination in self._claimed.items()
            if self._unfinished(name).exists()
        }
        if "REPORT" in written:
            self._name_the_layers_in(self._unfinished("REPORT"))
        with files_closed(map(str, written.values())):
            # The map goes last, so that no other's failure leaves it under its old legend.
            for name in sorted(written, key=lambda name: name == "OUTPUT"):
                replace_output(self._unfinished(name), written[name], self.feedback)
        return {name: str(destination) for name, destination in written.items()}

    def _name_the_layers_in(self, report: Path) -> None:
        """Their temporary files will be gone by the time that someone reads it."""
        page = report.read_text("utf-8")
        for file, name in self.layer_names.items():
            for spelling in (str(self.folder / file), file, os.path.basename(file)):
                page = page.replace(html.escape(spelling, quote=False), html.escape(name))
        report.write_text(page, "utf-8")

    def _unfinished(self, name: str) -> Path:
        return self.folder / (name.lower() + self._claimed[name].suffix.lower())

    def _show_progress(self, event: JsonObject) -> None:
        if event["stage"] != self._stage:
            self._stage = event["stage"]
            self.feedback.setProgressText(self._stage)
        share = event["done"] / max(event["total"], 1)
        if event["stages"]:
            share = (event["number"] - 1 + share) / event["stages"]
        self.feedback.setProgress(100 * min(share, 1))

    def _on_event(self, event: JsonObject) -> None:
        message = self._in_dialog_terms(event.get("message", ""))
        if event["event"] == "error":
            raise QgsProcessingException(message)
        if event["event"] == "progress":
            self._show_progress(event)
        elif event["event"] == "warning":
            self.feedback.pushWarning(message)
        else:
            self.feedback.pushInfo(message)

    def _in_dialog_terms(self, message: str) -> str:
        """Call each flag by its field in the dialog, and each exported file by its layer."""
        fields = {
            flag_of(parameter.name()): parameter.description().partition(" (")[0]
            for parameter in self.algorithm.parameterDefinitions()
        }
        terms = {**fields, **_MENUS, **self.layer_names}
        names = "|".join([_FLAG, *map(re.escape, self.layer_names)])

        def reworded(found: re.Match[str]) -> str:
            return f"“{terms[found['name']]}”" if found["name"] in terms else found[0]

        return re.sub(f"(?P<name>{names})(?:{_PLACEHOLDER})?", reworded, message)


def same_file(path: Path, other: Path) -> bool:
    return path == other or (path.exists() and other.exists() and path.samefile(other))
