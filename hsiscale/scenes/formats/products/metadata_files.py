"""Reading the text and XML in which products describe themselves."""

import math
from xml.etree import ElementTree

from hsiscale.errors import SceneError
from hsiscale.storage.paths import display_path, open_binary

_LARGEST_BYTES = 64 << 20  # EnMAP's takes 4 MB.


def read_metadata(path: str) -> bytes:
    with open_binary(path) as file:
        return file.read(_LARGEST_BYTES)


def parse_metadata(path: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(read_metadata(path))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise damaged(path, f"is damaged ({error})") from error


def number_in(path: str, what: str, text: str | None) -> float:
    """Return the finite number that the file gives for something, or refuse the file."""
    try:
        value = float(text or "")
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise damaged(path, f"has {(text or '')[:20]!r} for {what}, which is no number")
    return value


def damaged(path: str, finding: str) -> SceneError:
    return SceneError(f"{display_path(path)} {finding}. Copy or download it again.")
