"""XML documents from users."""

import re
from typing import IO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hsiscale.errors import warn
from hsiscale.storage.text import decode
from hsiscale.vectors.archives import MOST_DOCUMENT_BYTES


def parse_xml(file: IO[bytes], name: str) -> Element:
    """Return the root element, or raise `ValueError`.

    The encoding is found from the bytes, since editors change it and leave the declaration.
    """
    content = file.read(MOST_DOCUMENT_BYTES + 1)
    if len(content) > MOST_DOCUMENT_BYTES:
        raise ValueError(f"it is past the limit of {MOST_DOCUMENT_BYTES / 1e6:.0f} MB")
    text, guessed = decode(content)
    if guessed:
        warn(f"{name} is not UTF-8, and was read as Windows-1252. Check the class names.")
    if "<!ENTITY" in text:  # Entities can expand without bound.
        raise ValueError("it declares XML entities")
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not well-formed XML ({error})") from error
