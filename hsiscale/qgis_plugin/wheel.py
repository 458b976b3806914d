"""The installed hsiscale, packed as a wheel again. That needs no build tool and no network."""

import base64
import hashlib
import io
import zipfile
from importlib.metadata import Distribution
from pathlib import Path

from hsiscale.version import __version__

WHEEL_NAME = f"hsiscale-{__version__}-py3-none-any.whl"
LICENCE = "licenses/LICENSE"  # Among the distribution's own files.

_PACKAGE = Path(__file__).parent.parent
_INFO = f"hsiscale-{__version__}.dist-info"
_TAGS = b"Wheel-Version: 1.0\nGenerator: hsiscale\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def wheel_bytes(distribution: Distribution) -> bytes:
    """Return the wheel. The same source gives the same bytes, by which the plugin knows it."""
    files = {
        path.relative_to(_PACKAGE.parent).as_posix(): path.read_bytes()
        for path in sorted(_PACKAGE.rglob("*"))
        if path.is_file() and path.parent.name != "__pycache__"
    }
    for name in ("METADATA", "entry_points.txt", LICENCE):
        files[f"{_INFO}/{name}"] = (distribution.read_text(name) or "").encode()
    files[f"{_INFO}/WHEEL"] = _TAGS
    record = [f"{name},sha256={_digest(data)},{len(data)}" for name, data in files.items()]
    files[f"{_INFO}/RECORD"] = "\n".join([*record, f"{_INFO}/RECORD,,", ""]).encode()

    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as wheel:
        for name, data in files.items():
            wheel.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)  # With no date.
    return content.getvalue()


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
