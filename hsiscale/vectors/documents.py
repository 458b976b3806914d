"""XML documents from users."""

import re
from typing import IO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hsiscale.storage.text import decode, warn_of_guessed_encoding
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
        warn_of_guessed_encoding(name)
    if "<!ENTITY" in text:  # Entities can expand without bound.
        raise ValueError("it declares XML entities")
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not well-formed XML ({error})") from error
