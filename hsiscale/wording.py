"""Messages are written with the command's flags. In Python they name the arguments instead."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

# Each flag's twin, with {} for the value.
_ARGUMENTS = {
    "band-axis": "open_cube(band_axis={})",
    "bands": "bands={}",
    "chunk": "chunk={}",
    "class-weight": "class_weight={}",
    "confidence": "confidence={}",
    "count": "count={}",
    "decay": "decay={}",
    "design": "design={}",
    "dissimilarity": "model.dissimilarity(cube)",
    "drop-clouds": "open_cube(drop_clouds=True)",
    "exclude": "open_cube(exclude={})",
    "field": "open_labels(field={})",
    "hidden": "hidden={}",
    "iterations": "iterations={}",
    "labels-crs": "open_labels(crs={})",
    "labels-nodata": "open_labels(nodata={})",
    "layer": "open_labels(layer={})",
    "mask": "open_cube(mask={})",
    "min-confidence": "min_confidence={}",
    "min-cover": "open_labels(min_cover={})",
    "nodata": "open_cube(nodata={})",
    "overwrite": "overwrite=True",
    "per-class": "per_class={}",
    "preset": "preset={}",
    "probability-type": "probability_type={}",
    "rank": "rank={}",
    "resample": "resample=True",
    "seed": "seed={}",
    "select": "select(...)",
    "smoothing": "smoothing={}",
    "solver": "solver={}",
    "unknown": "unknown=True",
    "variable": "open_cube(variable={})",
    "whitening": "whitening={}",
    "width": "width={}",
    "window": "window={}",
}
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_PLACEHOLDER = r"FILE|NAME|VALUE|CRS|SHARE|LIST"
_VALUE = rf"'[^']*'|\d+(?:[-,]\d+)+|{_NUMBER}|{_PLACEHOLDER}|EPSG:\d+|first|last|stratified"
_FLAG = rf"(?<![^\s(])--(?P<flag>[a-z-]+)(?: (?P<value>{_VALUE}))?(?![\w-]|\.\w)"
_WHOLE_COMMAND = r"`[^`]*`"  # It is matched so that the flags in it are not.

_in_command = False  # Not a context variable, since the jobs' threads must see it too.


@contextmanager
def in_command() -> Iterator[None]:
    """Keep the flags in the messages of this block."""
    global _in_command
    before, _in_command = _in_command, True
    try:
        yield
    finally:
        _in_command = before


def for_reader(message: str) -> str:
    """Return the message in the terms of whoever will read it."""
    if _in_command:
        return message
    message = message.replace(" with --resume", "")  # In Python, a call simply runs again.
    return re.sub(f"{_WHOLE_COMMAND}|{_FLAG}", _as_argument, message)


def _as_argument(match: re.Match[str]) -> str:
    flag, value = match["flag"], match["value"]
    if flag not in _ARGUMENTS:
        return match[0]
    if value is None or re.fullmatch(_PLACEHOLDER, value):
        value = "..."
    elif flag == "bands" or not re.fullmatch(_NUMBER, value):
        value = repr(value.strip("'"))
    return _ARGUMENTS[flag].format(value)
