"""From files and folders to one library, in which each spectrum has a class."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from hsiscale.errors import LabelError, counted, listed, warn
from hsiscale.labels.fields import (
    class_appearance,
    class_values,
    first_named_field,
    possible_class_fields,
)
from hsiscale.legend import MAX_CLASSES, ClassValue
from hsiscale.libraries.formats import envi, holds_spectra, is_library_file, read_spectra
from hsiscale.libraries.spectra import NAME_FIELD, Spectra
from hsiscale.storage.paths import Paths, display_path, expand, is_local, size_of, suffix
from hsiscale.vectors.features import Features

_FOLDER_FIELD = "folder"  # `--field folder` asks for the name of each file's folder.
_CLASS_FIELD = "\0class"  # No file has a field of this name.
_MANY_CLASSES = 12
MOST_LIBRARY_BYTES = 512 << 20
_LOOKED_AT = 20  # Files of a folder, to tell whether it is a library.


@dataclass(frozen=True)
class Library:
    """Labelled spectra.

    Attributes:
        name: What messages call it.
        classes: Of each spectrum, through all the `parts`.
        names, colours: Of those classes that have any.
        files: Every file that was read for it, which no output may replace.
    """

    name: str
    parts: Sequence[Spectra]
    classes: Sequence[ClassValue]
    names: Mapping[ClassValue, str]
    colours: Mapping[ClassValue, str]
    files: tuple[str, ...] = ()


class _File(NamedTuple):
    """`class_folder` is the name of its class's folder, if the folders are classes."""

    path: str
    class_folder: str | None


def is_library(path: str) -> bool:
    """Whether a file or a folder, which could also be a scene's, holds spectra."""
    if os.path.isdir(path):
        files = list(islice((file for file in Path(path).rglob("*") if file.is_file()), _LOOKED_AT))
        has_envi_library = any(suffix(file.name) == ".sli" for file in files)
        return 2 * sum(holds_spectra(str(file)) for file in files) > len(files) or has_envi_library
    return holds_spectra(path)


def library_files(paths: Paths) -> list[str]:
    """Return every file that reading these would touch."""
    files = [file.path for file in _files_in(expand(paths))]
    return [*files, *(side for file in files for side in envi.side_files(file))]


def read_library(paths: Paths, fields: Sequence[str] = (), as_labels: bool = True) -> Library:
    """Each file takes its classes from the first of `fields` that it has.

    Failing those, a spectrum's class is its folder, where there is a folder for each class, and
    otherwise its name. Unless it is read `as_labels`, no doubt about the classes is raised.
    """
    given = expand(paths)
    name = listed(map(display_path, given), most=2)
    parts = []
    classes: list[ClassValue] = []
    names: dict[ClassValue, str] = {}
    colours: dict[ClassValue, str] = {}
    files = list(_files_in(given))
    if sum(size_of(file.path) or 0 for file in files) > MOST_LIBRARY_BYTES:
        raise LabelError(
            f"{name} is past the limit of {MOST_LIBRARY_BYTES >> 20} MiB for a library. "
            "Give a sample of its spectra: a few hundred of each class are enough."
        )
    distinct: set[ClassValue] = set()
    for file in files:
        for spectra in _read(file.path):
            table = _with_class_field(spectra, file, fields)
            values = class_values(table.columns[str(table.class_field)])
            distinct.update(values)
            if as_labels and len(distinct - {None}) > MAX_CLASSES:
                raise LabelError(
                    f"{name} has more than {MAX_CLASSES:,} classes, the limit. "
                    "Name a field of classes with --field."
                )
            if table.class_field not in (NAME_FIELD, _CLASS_FIELD):
                named, coloured = class_appearance(table, str(table.class_field), values)
                names |= named
                colours |= coloured
            elif as_labels and table.class_field == NAME_FIELD:
                _warn_of_names_as_classes(table, fields)
            parts.append(spectra)
            classes += values
    if not classes:
        raise LabelError(f"{name} holds no spectra. Check the path.")
    return Library(name, parts, classes, names, colours, tuple(library_files(given)))


def _read(path: str) -> list[Spectra]:
    if is_local(path) and size_of(path) is None:
        raise LabelError(f"{display_path(path)} does not exist. Check the path.")
    try:
        return read_spectra(path)
    except (OSError, ValueError) as error:
        reason = str(error).replace(path, "it").partition(";")[0].rstrip(".")
        raise LabelError(f"Cannot read {display_path(path)}: {reason}. Copy it again.") from error


def _files_in(paths: Sequence[str]) -> Iterator[_File]:
    """Folders are classes if several are given, or if the one that is given has several."""
    folders = [path for path in paths if os.path.isdir(path)]
    by_path = {path: _under(path) if path in folders else [Path(path)] for path in paths}
    given = [str(file) if path in folders else path for path in paths for file in by_path[path]]
    sides = {side for file in given for side in envi.side_files(file) if side != file}
    sides -= {file for file in given if envi.side_files(file)[:1] == [file]}
    for path in paths:
        if path not in folders:
            yield from [] if path in sides else [_File(path, None)]
            continue
        files = [file for file in by_path[path] if str(file) not in sides]
        subfolders = [file.relative_to(path).parts[:-1][:1] for file in files]
        own_name = Path(path).name if len(folders) > 1 else None
        has_classes = len(set(subfolders) - {()}) > 1
        for file, subfolder in zip(files, subfolders, strict=True):
            yield _File(str(file), subfolder[0] if has_classes and subfolder else own_name)


def _under(folder: str) -> list[Path]:
    """Return the files that may hold spectra, but for hidden ones and notes."""
    return [
        file
        for file in sorted(Path(folder).rglob("*"))
        if file.is_file()
        and is_library_file(file.name)
        and not any(part.startswith((".", "__MACOSX")) for part in file.relative_to(folder).parts)
        and not file.name.lower().startswith(("readme", "licen"))
    ]


def _with_class_field(spectra: Spectra, file: _File, fields: Sequence[str]) -> Features:
    """Return the spectra's attributes, with the field that holds their classes."""
    table = spectra.table
    if field := first_named_field(table, fields):
        return replace(table, class_field=field)
    folder = file.class_folder or (Path(file.path).parent.name if _FOLDER_FIELD in fields else None)
    if folder:
        columns = {_CLASS_FIELD: [folder] * len(spectra)}
        return replace(table, columns=columns, class_field=_CLASS_FIELD)
    if fields and len(spectra) > 1 and _other_fields(table):
        raise LabelError(
            f"{spectra.file} has no field {' or '.join(map(repr, fields))}. Choose from "
            f"{listed(spectra.columns, 20)} with --field, which can be repeated."
        )
    return replace(table, class_field=NAME_FIELD)


def _other_fields(table: Features) -> list[str]:
    """Return the fields that could hold classes, and are more than the names again."""
    names = class_values(table.columns[NAME_FIELD])
    fields = possible_class_fields(table)
    return [field for field in fields if class_values(table.columns[field]) != names]


def _warn_of_names_as_classes(table: Features, fields: Sequence[str]) -> None:
    names = class_values(table.columns[NAME_FIELD])
    count = len(set(names))
    others = _other_fields(table)
    is_meant = NAME_FIELD in fields or class_values(table.columns.get("class", ())) == names
    if count > _MANY_CLASSES or (others and len(names) > 1 and not is_meant):
        remedy = f"If the classes are in {listed(others)}, name that with --field."
        warn(
            f"{table.name}: each spectrum's name is its class, which makes "
            f"{counted(count, 'class', 'classes')}. "
            + (remedy if others else "It has no other field of classes.")
        )
