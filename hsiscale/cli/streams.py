"""Standard output and error that take any text, whatever their encoding."""

import codecs
import io
import sys

_HANDLER = "hsiscale.plain"
_PLAIN = {"×": "x", "−": "-", "–": "-", "σ": "sigma", "µ": "u", "±": "+/-", "²": "2", "°": " deg"}


def tolerate_any_encoding() -> None:
    """Spell out what a code page lacks, as Windows uses one for output that goes to a file."""
    codecs.register_error(_HANDLER, _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    plain = "".join(_PLAIN.get(character, character) for character in lacking)
    return plain.encode("ascii", "backslashreplace").decode(), error.end
