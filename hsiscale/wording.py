"""Flags in messages as Python's arguments, and commands that can be pasted into a shell."""

import glob
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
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
_NAME_PATTERN_FLAGS = ("--layer",)  # Their patterns are not of files.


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


def quoted(argument: str) -> str:
    """Quote an argument for this system's shell. On Windows, both cmd and PowerShell take it."""
    if sys.platform != "win32":
        return shlex.quote(argument)
    if re.fullmatch(r"[\w.:/\\=+-]+", argument):
        return argument
    if re.search(r"`|\$[\w{(?^$:]", argument):
        # PowerShell expands these within double quotes. From cmd, `from_windows_shell` gets it.
        return "'" + argument.replace("'", "''") + "'"
    # A backslash before a quote would escape it, so those are doubled, as inner quotes are.
    protected = re.sub(r'\\+(?="|$)', r"\g<0>\g<0>", argument)
    return '"' + protected.replace('"', '""') + '"'


def from_windows_shell(arguments: Sequence[str]) -> list[str]:
    """Do what a Unix shell would have done, where hsiscale does not do it later.

    cmd leaves single quotes on an argument, and no shell of Windows expands a pattern. Scenes and
    labels take patterns themselves, so a pattern is replaced only if it matches just one file.
    """
    result: list[str] = []
    for argument in arguments:
        if inner := re.fullmatch(r"(?P<flag>--[\w-]+=)?'(?P<text>.*)'", argument):
            argument = (inner["flag"] or "") + inner["text"].replace("''", "'")
        takes_names = bool(result) and result[-1] in _NAME_PATTERN_FLAGS
        matches = glob.glob(argument) if re.search(r"[*?]", argument) and not takes_names else []
        result.append(matches[0] if len(matches) == 1 else argument)
    return result


def figure(value: float) -> str:
    """Show a whole or large number without decimals, and any other in three digits."""
    is_plain = (abs(value) >= 100 or value % 1 == 0) and abs(value) < 1e12
    return f"{value:,.0f}" if is_plain else f"{value:.3g}"
