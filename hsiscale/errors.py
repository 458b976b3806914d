"""What goes wrong for users. Each message names the file, the cause and the remedy."""

import re
import sys
import warnings
from collections.abc import Iterable


def redact(text: str) -> str:
    """The text without the passwords and signed queries of any URLs in it."""
    text = re.sub(r"(\w://)[^/\s]*@", r"\1", text)
    return re.sub(r"((?:\w://|/vsi)[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)


class HsiscaleError(Exception):
    """A mistake in the input, or a fault that the user can mend."""

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))


class SceneError(HsiscaleError):
    """A scene cannot be used as it is."""


class LabelError(HsiscaleError):
    """Labels cannot be read, or do not fit the scene."""


class ModelError(HsiscaleError):
    """A model is damaged, untrained, or does not fit the scene."""


class SettingsError(HsiscaleError):
    """An option has a value that makes no sense."""


class OutputError(HsiscaleError):
    """An output cannot go where it was asked to."""


class InterruptionError(HsiscaleError):
    """The disk, the network or the cluster failed. The same job may succeed later."""


class HsiscaleWarning(UserWarning):
    """Something in the input was left out, assumed, or looks wrong."""


def warn(message: str) -> None:
    """The warning points at the first caller outside the package."""
    frame, level, inside = sys._getframe(), 1, ("hsiscale.", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(redact(message), HsiscaleWarning, stacklevel=level)


def listed(items: Iterable[object], most: int = 8) -> str:
    """A list short enough for a message."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
