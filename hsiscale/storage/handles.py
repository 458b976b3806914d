"""Open files, kept by each thread between reads."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

_KEPT = 4  # Each can hold a decoded block.
_local = threading.local()


def handle(key: Hashable, opener: Callable[[], Any]) -> Any:
    """The key must change when the file does. Files close when they are dropped."""
    kept = _local.__dict__.setdefault("kept", OrderedDict())
    if key not in kept:
        kept[key] = opener()
        if len(kept) > _KEPT:
            kept.popitem(last=False)
    kept.move_to_end(key)
    return kept[key]


def forget() -> None:
    """Drop this thread's files, whose state a failed read may have spoilt."""
    _local.__dict__.pop("kept", None)
