"""Messages are written with the command's flags. In Python they name the arguments instead."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

ARGUMENTS: dict[str, str] = {}  # Each flag's twin, with {} for the value. `options` fills it.
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_PLACEHOLDER = r"FILE|NAME|VALUE|CRS|SHARE|LIST"
_CHOICE = r"first|last|stratified|layer"
_VALUE = rf"'[^']*'|\"[^\"]*\"|\d+(?:[-,]\d+)+|{_NUMBER}|{_PLACEHOLDER}|EPSG:\d+|{_CHOICE}"
_FLAG = rf"(?<![^\s(])(?P<flag>--[a-z-]+)(?: (?P<value>{_VALUE}))?(?![\w-]|\.\w)"
_WHOLE_COMMAND = r"`[^`]*`"  # It is matched so that the flags in it are not.


# How to repeat the running command, or None in Python. The jobs' threads must see it too, so it is
# no context variable.
command_line: str | None = None


@contextmanager
def in_command(line: str) -> Iterator[None]:
    """Keep the flags in the messages of this block, which this command line runs."""
    global command_line
    before, command_line = command_line, line
    try:
        yield
    finally:
        command_line = before


def for_reader(message: str) -> str:
    """Return the message in the terms of whoever will read it."""
    if command_line is not None:
        return message
    return re.sub(f"{_WHOLE_COMMAND}|{_FLAG}", _as_argument, message)


def _as_argument(match: re.Match[str]) -> str:
    flag, value = match["flag"], match["value"]
    if flag not in ARGUMENTS:
        return match[0]
    if value is None or re.fullmatch(_PLACEHOLDER, value):
        value = "..."
    elif flag == "--bands" or not re.fullmatch(_NUMBER, value):
        value = repr(value.strip("'\""))
    return ARGUMENTS[flag].format(value)
