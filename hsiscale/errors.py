"""What goes wrong for users. Each message names the file, the cause and the remedy."""

import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from hsiscale.wording import for_reader

_URL_WITH_PASSWORD = r"(?P<scheme>\w://)[^/\s]*@"
# An address with spaces or quotes in it counts if what follows its question mark has a value.
_ADDRESS = r"(?:\w://|/vsi)(?:[^\s?'\"]*|[^?\n]*(?=\?[^\s'\"]*=))"
_URL_WITH_QUERY = rf"(?P<address>{_ADDRESS})\?[^\s'\"]*"
MOST_NESTED = 32  # Groups in a file of arrays, and collections in a geometry.
_OUR_MODULES = ("hsiscale.", "contextlib")  # Our context managers are called through contextlib.

# The warnings that a command has shown so far, for its report.
shown_warnings: ContextVar[Sequence[str]] = ContextVar("shown_warnings", default=())


def redact(text: str) -> str:
    """Return the text without the passwords and signed queries of any URLs in it."""
    text = re.sub(_URL_WITH_PASSWORD, r"\g<scheme>", text)
    return re.sub(_URL_WITH_QUERY, r"\g<address>", text)


class HsiscaleError(Exception):
    """A mistake in the input, or a fault that the user can mend. It is the base of our errors.

    Its message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     hsiscale.load_model("missing.npz")
    ... except hsiscale.HsiscaleError as error:
    ...     print(error)
    Cannot read the model missing.npz: it does not exist. Check the path.
    """

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))

    def __str__(self) -> str:
        return for_reader(super().__str__())


class SceneError(HsiscaleError):
    """A scene cannot be used as it is."""


class ChangedFileError(SceneError):
    """A file changed after it was opened, so what was made from it may be a mixture."""


class OutsideExtentError(SceneError):
    """A scene has no data in the extent. Among several scenes, that is no fault."""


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


class UnfitError(HsiscaleError):
    """A check of fitness failed: the job could go on, and its result would most likely be wrong."""


class HsiscaleWarning(UserWarning):
    """Something in the input was left out or put right. Every warning is of this class.

    Examples
    --------
    To stop at any of them:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", hsiscale.HsiscaleWarning)
    ...     cube = hsiscale.open_cube("scene.tif")
    """


_warning_receivers: list[Callable[[str], None]] = []  # For all threads. The last one counts.


@contextmanager
def warnings_to(receive: Callable[[str], None]) -> Iterator[None]:
    """Send our warnings to a function, past Python's filters, which any thread may change."""
    _warning_receivers.append(receive)
    try:
        yield
    finally:
        _warning_receivers.remove(receive)


def warn(message: str) -> None:
    """Give a warning that points at the first caller outside the package."""
    message = for_reader(redact(message))
    if _warning_receivers:
        _warning_receivers[-1](message)
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OUR_MODULES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, HsiscaleWarning, stacklevel=level)


FORCED_TAG = "HSISCALE_FORCED"
# None unless the user forces the job, and then the checks of fitness that have failed so far.
_overridden: ContextVar[frozenset[str] | None] = ContextVar("overridden", default=None)


@contextmanager
def forcing(force: bool) -> Iterator[None]:
    """With `force`, let this block go on past any check of fitness."""
    token = _overridden.set(frozenset() if force else None)
    try:
        yield
    finally:
        _overridden.reset(token)


def is_forcing() -> bool:
    return _overridden.get() is not None


def stop_unless_forced(check: str, cause: str, remedy: str) -> None:
    """Report a failed check of fitness. A forced job's outputs record the word for the `check`."""
    failed = _overridden.get()
    if failed is None:
        raise UnfitError(f"{cause}. {remedy}. To go on all the same, add --force.")
    _overridden.set(failed | {check})
    warn(f"{cause}. The job goes on all the same.")


def forced_tags(earlier: Mapping[str, str]) -> dict[str, str]:
    """Return an input's tags, with a record of the checks that this job has been forced past."""
    checks = {*earlier.get(FORCED_TAG, "").split(), *(_overridden.get() or ())}
    return {**earlier, FORCED_TAG: " ".join(sorted(checks))} if checks else dict(earlier)


def listed(items: Iterable[object], most: int = 8) -> str:
    """Return a list short enough for a message, such as `oak, ash and 3 more`."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:most])
    return f"{shown} and {len(texts) - most} more" if len(texts) > most else shown


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return a count with its noun, such as `1 pixel` or `2,000 pixels`."""
    plural = plural or noun + "s"
    return f"{count:,} {noun if count == 1 else plural}"


def no_ranges(name: str) -> str:
    return (
        f"The server of {name} sends only whole files, and no ranges of bytes. "
        "Download the file, and give its path."
    )
