"""A job's claim on its outputs: none harms an input, an earlier file or another job's output."""

import json
import os
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hsiscale.errors import HsiscaleError, OutputError
from hsiscale.options import Replacing
from hsiscale.storage.inputs import FilesInUse
from hsiscale.storage.outputs import (
    UNFINISHED_SUFFIX,
    VACANCY_NOTE,
    parts_of,
    side_files_of,
    workspace,
    workspace_of,
)
from hsiscale.storage.paths import (
    PathLike,
    absolute,
    display_path,
    filesystem,
    is_url,
    is_zarr,
    suffix,
)

_PERMIT = "overwrite.resume"  # Lists the files that an interrupted run was told to replace.


class Outputs:
    """The outputs of one job. Each is claimed before the work starts, and held to be written."""

    def __init__(self, inputs: Iterable[PathLike], replacing: Replacing) -> None:
        self.resume = replacing.resume
        self._overwrite = replacing.overwrite
        self._taken = FilesInUse(inputs)
        self._held: set[str] = set()
        self._permitted: set[str] = set()
        self._lock = threading.Lock()  # The scenes of a batch claim their outputs from threads.

    def protect(self, inputs: Iterable[PathLike]) -> None:
        """Count further files among the inputs."""
        with self._lock:
            self._taken.add_inputs(inputs)

    def claim(self, path: PathLike, suffixes: tuple[str, ...]) -> str:
        """Return the absolute path of an output, or refuse it. Its side files go with it."""
        destination = absolute(path)
        name = display_path(destination)
        is_zarr_store = suffix(destination) == ".zarr" and is_zarr(destination)
        if os.path.isdir(destination) and not is_zarr_store:
            raise OutputError(f"{name} is a folder. Give a new name that ends in {suffixes[0]}.")
        if suffix(destination) not in suffixes:
            raise OutputError(f"The output {name} must end in {' or '.join(suffixes)}.")
        with self._lock:
            _check_spares(destination, self._taken)
            for file in (destination, *parts_of(destination)):
                self._taken.add(file)
        if not _probe(destination):
            _check_parts_are_free(destination)
        elif not (self._overwrite or self.resume):
            raise OutputError(f"{name} already exists. Add --overwrite to replace it.")
        return destination

    @contextmanager
    def holding(
        self, destinations: Sequence[str], is_own: Callable[[str], bool] = lambda destination: False
    ) -> Iterator[Path]:
        """Keep other jobs from these claimed outputs, and yield the first one's workspace.

        A job that resumes may replace what it wrote before, which `is_own` recognises.
        """
        with ExitStack() as stack:
            for destination in reversed(destinations):  # A failure to write then names the first.
                if destination not in self._held:
                    stack.enter_context(workspace(destination, self.resume))
                    self._held.add(destination)
                    stack.callback(self._held.remove, destination)
            folder = workspace_of(destinations[0])
            self._permit(folder / _PERMIT, destinations)
            for (
                destination
            ) in destinations:  # Another job may have written it since it was claimed.
                if destination in self._permitted:
                    continue
                if not _exists(destination):
                    (workspace_of(destination) / VACANCY_NOTE).touch()
                elif not (self.resume and is_own(destination)):
                    raise OutputError(
                        f"{display_path(destination)} already exists, and is not from this job. "
                        "Add --overwrite to replace it."
                    )
            yield folder

    def _permit(self, note: Path, destinations: Sequence[str]) -> None:
        """Pass `--overwrite` on to a run that resumes this one, or take it from the last."""
        if not self._overwrite:
            with suppress(FileNotFoundError, ValueError):
                self._permitted.update(json.loads(note.read_text()))
            return
        self._permitted.update(destinations)
        if any(map(_exists, destinations)) and not note.exists():
            note.write_text(json.dumps(list(destinations)))


@contextmanager
def one_output(
    path: PathLike | None,
    suffixes: tuple[str, ...],
    inputs: Iterable[PathLike],
    replacing: Replacing,
) -> Iterator[str]:
    """Claim and hold a job's only output, and yield its absolute path. With no path, yield ""."""
    if path is None:
        yield ""
        return
    outputs = Outputs(inputs, replacing)
    destination = outputs.claim(path, suffixes)
    with outputs.holding([destination]):
        yield destination


def check_folder(destination: str) -> None:
    """Refuse a local destination whose folder does not exist."""
    if not is_url(destination) and not os.path.isdir(folder := os.path.dirname(destination)):
        raise OutputError(f"The folder {display_path(folder)} does not exist. Create it first.")


def _check_spares(destination: str, taken: FilesInUse) -> None:
    """Refuse a destination if writing it would replace, remove or alter a file that is in use."""
    name = display_path(destination)
    if taken.has(destination):
        raise OutputError(f"{name} is also an input or another output. Choose another name.")
    if store := taken.store_around(destination):
        raise OutputError(
            f"{name} lies inside {display_path(store)}, which is an input or another output. "
            "Choose another place."
        )
    for replaced in (destination, str(workspace_of(destination)), *side_files_of(destination)):
        lost = replaced if taken.has(replaced) else taken.file_within(replaced)
        if lost:
            raise OutputError(
                f"Writing {name} would remove {display_path(lost)}, which is an input or another "
                "output. Choose another name."
            )


def _check_parts_are_free(destination: str) -> None:
    """Refuse a new output if another file has one of its parts, as `a.asc` may have `a.prj`."""
    if workspace_of(destination).exists():  # A run was killed there, perhaps among its own parts.
        return
    if taken := next(filter(_exists, parts_of(destination)), None):
        raise OutputError(
            f"Writing {display_path(destination)} would replace {display_path(taken)}, which may "
            "belong to another file. Choose another name, or remove it."
        )


def _probe(destination: str) -> bool:
    """Prove that a file can be written beside the destination, and return whether that exists."""
    try:
        if is_url(destination):
            system, inner = filesystem(destination, writing=True)
            system.invalidate_cache()
            system.pipe_file(inner + UNFINISHED_SUFFIX, b"")
            with suppress(PermissionError):
                system.rm_file(inner + UNFINISHED_SUFFIX)
            return system.exists(inner)
        check_folder(destination)
        # Not with `tempfile`, which on Windows answers a refusal by trying another name.
        trial = Path(os.path.dirname(destination), f".{uuid.uuid4().hex}{UNFINISHED_SUFFIX}")
        trial.touch()
        trial.unlink()
        return os.path.lexists(destination)
    except HsiscaleError:
        raise
    except Exception as error:  # S3's libraries have errors of their own.
        reason = getattr(error, "strerror", None) or error
        raise OutputError(
            f"Cannot write {display_path(destination)}: {reason}. Choose another place."
        ) from None


def _exists(destination: str) -> bool:
    return _probe(destination) if is_url(destination) else os.path.lexists(destination)
