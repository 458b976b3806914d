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
from typing import TYPE_CHECKING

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
from .parameters import flag_of, options_of
from .process import check_cancelled, run_program
from .program import find_program
from .rasters import Raster, arguments_of

if TYPE_CHECKING:
    from .process import JsonObject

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
        protected: The files that no output may replace.
        layer_names: The layer behind each exported or temporary file, for messages.
    """

    def __init__(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: Mapping[str, object],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
        placing: Placing,
    ) -> None:
        self.algorithm = algorithm
        self.inputs = Inputs(algorithm, parameters, context)
        self.parameters = self.inputs.parameters
        self.context = context
        self.feedback = feedback
        self.placing = placing
        self.folder = Path()
        self.protected: list[str] = []
        self.layer_names: dict[str, str] = {}
        # The exported layers will be gone, so the report tells how to repeat the run in QGIS.
        line = re.sub(_LOGIN, "", algorithm.asPythonCommand(parameters, context))
        outputs = "|".join(one.name() for one in algorithm.destinationParameterDefinitions())
        temporary = f"('(?:{outputs})':)'{re.escape(QgsProcessingUtils.tempFolder())}[^']*'"
        self._repeated = re.sub(temporary, r"\1'TEMPORARY_OUTPUT'", line)
        self._destinations: dict[str, Path] = {}  # By parameter.
        self._stage = ""

    @contextmanager
    def work_folder(self, beside: str | None) -> Iterator[None]:
        """Make the folder, on the disk of the largest output if there is one, and remove it."""
        if beside:
            self.folder = folder_beside(Path(beside).absolute())
        else:
            self.folder = Path(tempfile.mkdtemp(prefix=".hsiscale-"))
        try:
            yield
        finally:
            shutil.rmtree(self.folder, ignore_errors=True)

    def is_set(self, name: str) -> bool:
        return bool(self.algorithm.parameterAsString(self.parameters, name, self.context))

    def scene_arguments(self) -> list[str]:
        """Return the files of the scene or the map, with the flags that their layers imply."""
        rasters = self._rasters("INPUT") + self._rasters("MORE_INPUTS")
        return arguments_of(rasters, not self.is_set("VARIABLE"), not self.is_set("NODATA"))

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

    def claim(self, name: str, destination: str, suffixes: tuple[str, ...]) -> Path | None:
        """Check where an output is to go, and return where to write it. None if it is skipped."""
        if not destination:
            return None
        path = Path(destination).absolute()
        folder_beside(path).rmdir()
        if path.suffix.lower() not in suffixes or path.is_dir():
            raise QgsProcessingException(f"{path} must be a file that ends in {suffixes[0]}.")
        self.check_is_free(path)
        self._destinations[name] = path
        return self._unfinished(name)

    def check_is_free(self, path: Path) -> None:
        taken = [*map(Path, self.protected), *self._destinations.values()]
        if any(same_file(path, other) for other in taken):
            raise QgsProcessingException(
                f"{path} is also an input or another output. Choose another name."
            )

    def with_options(self, arguments: list[str]) -> list[str]:
        """Return the algorithm's command, these arguments, and the options in its dialog."""
        command = self.algorithm.name()
        arguments = [command, *arguments]
        for option in options_of(command):
            arguments += option.arguments(self.algorithm, self.parameters, self.context)
        return arguments

    def run(self, arguments: list[str]) -> JsonObject:
        """Run the algorithm's command with these arguments, for its result."""
        arguments = self.with_options(arguments)
        program = find_program()
        program.environment["HSISCALE_COMMAND"] = self._repeated
        self.feedback.pushCommandInfo(" ".join([*program.command, *arguments]))

        def on_event(event: JsonObject) -> None:
            if event["event"] == "progress":
                self._show_progress(event)
            else:
                message = in_dialog_terms(event.get("message", ""), self.terms())
                self._show_message(event["event"], message)

        return run_program(program, arguments, self.folder, self.feedback, on_event)

    def publish(self) -> dict[str, object]:
        """Move the outputs that were written into place, and return their paths by parameter."""
        check_cancelled(self.feedback)
        written = {
            name: destination
            for name, destination in self._destinations.items()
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
        return self.folder / (name.lower() + self._destinations[name].suffix.lower())

    def _show_progress(self, event: JsonObject) -> None:
        if event["stage"] != self._stage:
            self._stage = event["stage"]
            self.feedback.setProgressText(self._stage)
        share = event["done"] / max(event["total"], 1)
        if event["stages"]:
            share = (event["number"] - 1 + share) / event["stages"]
        self.feedback.setProgress(100 * min(share, 1))

    def _show_message(self, kind: str, message: str) -> None:
        if kind == "error":
            raise QgsProcessingException(message)
        if kind == "warning":
            self.feedback.pushWarning(message)
        else:
            self.feedback.pushInfo(message)

    def terms(self) -> dict[str, str]:
        """Return the dialog's field for each flag, and the layer for each exported file."""
        fields = {
            flag_of(parameter.name()): parameter.description().partition(" (")[0]
            for parameter in self.algorithm.parameterDefinitions()
        }
        return {**fields, **_MENUS, **self.layer_names}


def in_dialog_terms(message: str, terms: Mapping[str, str]) -> str:
    files = [term for term in terms if not term.startswith("--")]
    names = "|".join([_FLAG, *map(re.escape, files)])

    def reworded(found: re.Match[str]) -> str:
        return f"“{terms[found['name']]}”" if found["name"] in terms else found[0]

    return re.sub(f"(?P<name>{names})(?:{_PLACEHOLDER})?", reworded, message)


def same_file(path: Path, other: Path) -> bool:
    return path == other or (path.exists() and other.exists() and path.samefile(other))
