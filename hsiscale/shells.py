"""Arguments as each system's shell passes them, and commands that can be pasted into it."""

import glob
import re
import shlex
import sys
from collections.abc import Sequence

_NAME_PATTERN_FLAGS = ("--layer",)  # Their patterns are not of files.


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
