"""A job's claim on its outputs: none harms an input, an earlier file or another job's output."""

import json
import os
import re
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from xml.etree import ElementTree

from hsiscale.errors import HsiscaleError, OutputError, redact
from hsiscale.options import Replacing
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
    is_local,
    is_url,
    is_zarr,
    suffix,
)

_PERMIT = "overwrite.resume"  # Lists the files that an interrupted run was told to replace.
_SIGNATURE_BYTES = 1024
_VRT_SIGNATURES = (b"<VRTDataset", b"<OGRVRTDataSource")
_VRT_SOURCE_TAGS = ("SourceFilename", "SourceDataset", "SrcDataSource")
_STORE_SUFFIXES = (".zarr", ".gdb")  # Folders that are one data set, and hold nothing else.
_GDAL_URLS = {"/vsis3/": "s3://", "/vsigs/": "gs://", "/vsiaz/": "az://", "/vsicurl/": ""}


class Outputs:
    """The outputs of one job. Each is claimed before the work starts, and held to be written."""

    def __init__(self, inputs: Iterable[PathLike], replacing: Replacing) -> None:
        self.resume = replacing.resume
        self._overwrite = replacing.overwrite
        self._taken = _FilesInUse(inputs)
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
            self._taken.require_spared(destination)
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
            for destination in destinations:  # Another job may have written it since its claim.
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


class _FilesInUse:
    """Paths and URLs. A look-up takes the same time however many there are."""

    def __init__(self, inputs: Iterable[PathLike]) -> None:
        self._inputs: set[str] = set()
        self._identities: set[str | tuple[int, int]] = set()
        self._file_in_folder: dict[str | tuple[int, int], str] = {}
        self._folders: set[str] = set()
        self.add_inputs(inputs)

    def add_inputs(self, paths: Iterable[PathLike]) -> None:
        """Add files that are read, and the files that they refer to in turn."""
        waiting = [absolute(path) for path in paths]
        while waiting:
            path = waiting.pop()
            if path not in self._inputs:
                self._inputs.add(path)
                self.add(path)
                waiting += _files_named_by(path)

    def add(self, path: str) -> None:
        self._identities.update(_identities(path))
        for folder in _folders_around(path):
            if folder not in self._folders:
                self._folders.add(folder)
                self._file_in_folder.update(dict.fromkeys(_identities(folder), path))

    def require_spared(self, destination: str) -> None:
        """Refuse a destination if writing it would replace, remove or alter a file in use."""
        name = display_path(destination)
        if self.has(destination):
            raise OutputError(f"{name} is also an input or another output. Choose another name.")
        for folder in _folders_around(destination):
            if self.has(folder) and (suffix(folder) in _STORE_SUFFIXES or is_zarr(folder)):
                raise OutputError(
                    f"{name} lies inside {display_path(folder)}, which is an input or another "
                    "output. Choose another place."
                )
        for replaced in (destination, str(workspace_of(destination)), *side_files_of(destination)):
            lost = replaced if self.has(replaced) else self.file_within(replaced)
            if lost:
                raise OutputError(
                    f"Writing {name} would remove {display_path(lost)}, which is an input or "
                    "another output. Choose another name."
                )

    def has(self, path: str) -> bool:
        return not self._identities.isdisjoint(_identities(path))

    def file_within(self, folder: str) -> str | None:
        """Return a file in use that lies in this folder, at any depth."""
        found = (self._file_in_folder.get(identity) for identity in _identities(folder))
        return next(filter(None, found), None)


def _identities(path: str) -> list[str | tuple[int, int]]:
    """Return what two names of one file have in common: the real path, or the disk and inode."""
    if not is_local(path):
        return [redact(path)]
    identities: list[str | tuple[int, int]] = [os.path.normcase(os.path.realpath(path))]
    with suppress(OSError):
        status = os.stat(path)
        if status.st_ino:  # Some network drives give 0 for every file.
            identities.append((status.st_dev, status.st_ino))
    return identities


def _folders_around(path: str) -> Iterator[str]:
    """Yield the folders that hold a path, both as it is spelt and where its links lead."""
    spellings = {path, os.path.realpath(path)} if is_local(path) else {redact(path)}
    for spelling in spellings:
        while (folder := os.path.dirname(spelling)) and folder != spelling:
            if is_url(path) and not is_url(folder):
                break
            yield folder
            spelling = folder


def _files_named_by(path: str) -> list[str]:
    """Return the sources of a VRT, or the file within one of GDAL's own names."""
    if is_local(path):
        return _vrt_sources(path)
    for prefix, scheme in _GDAL_URLS.items():
        if path.startswith(prefix):
            return [scheme + path.removeprefix(prefix)]
    if is_url(path) and not path.startswith(("file://", "vrt://")):
        return []
    # As in NETCDF:"scene.nc":radiance, GTIFF_DIR:1:scene.tif or vrt://scene.tif?bands=1.
    parts = re.split(r'"|\?|://|:(?!\\)|^/vsi\w+/', path)
    return [absolute(part) for part in parts if part and os.path.exists(part)]


def _vrt_sources(path: str) -> list[str]:
    if not os.path.isfile(path):
        return []
    try:
        with open(path, "rb") as file:
            start = file.read(_SIGNATURE_BYTES)
        if not any(signature in start for signature in _VRT_SIGNATURES):
            return []
        root = ElementTree.parse(path).getroot()
    except (OSError, ValueError, LookupError, ElementTree.ParseError):
        return []  # Whoever opens it will say what is wrong.
    sources = []
    for element in root.iter():
        if element.tag in _VRT_SOURCE_TAGS and (name := (element.text or "").strip()):
            attributes = {key.lower(): value for key, value in element.attrib.items()}
            if attributes.get("relativetovrt") == "1" and is_local(name):
                name = os.path.join(os.path.dirname(os.path.realpath(path)), name)
            sources.append(absolute(name))
    return sources
