"""Finished results, appended to a file so that an interrupted job can skip them.

The file starts with a line of JSON that describes the job. Each record after it is a head, with a
key, a length and a checksum, and then a payload of arrays in NumPy's format.
"""

import io
import json
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from hsiscale.errors import OutputError
from hsiscale.storage.paths import display_path

_KEY_BYTES = 32
_RECORD_HEAD = struct.Struct(f"<{_KEY_BYTES}sQI")  # The key, the payload's length, the checksum.


class Journal:
    """Lists of arrays under keys of up to 32 characters.

    `job` describes the work. A journal of other work is refused, and the first record that was
    cut short or damaged ends the journal.
    """

    def __init__(self, path: Path, job: Mapping[str, str]) -> None:
        self.path = path
        self._header = json.dumps(dict(job)).encode() + b"\n"
        self._payloads: dict[str, range] = {}  # Where each lies in the file.
        self._end = 0  # Of the last sound record, or 0 while the file has no header.
        if path.exists():
            with open(path, "rb") as file:
                self._scan(file, job)

    def _scan(self, file: io.BufferedReader, job: Mapping[str, str]) -> None:
        """Check that the file is of this job, and find its sound records."""
        try:
            earlier = json.loads(file.readline())
        except ValueError:
            return
        if changed := [name for name in job if earlier.get(name) != job[name]]:
            raise OutputError(
                f"Cannot resume from {display_path(str(self.path.parent))}: the "
                f"{' and '.join(changed)} changed. Delete it, or leave out --resume, to start "
                "again."
            )
        self._end = file.tell()
        file_size = self.path.stat().st_size
        while len(head := file.read(_RECORD_HEAD.size)) == _RECORD_HEAD.size:
            padded_key, length, checksum = _RECORD_HEAD.unpack(head)
            if not 0 < length <= file_size or _checksum(padded_key, file.read(length)) != checksum:
                break
            self._end = file.tell()
            self._payloads[padded_key.decode().rstrip()] = range(self._end - length, self._end)

    def __len__(self) -> int:
        return len(self._payloads)

    def __iter__(self) -> Iterator[str]:
        return iter(self._payloads)

    def __contains__(self, key: str) -> bool:
        return key in self._payloads

    def __getitem__(self, key: str) -> list[np.ndarray]:
        payload = self._payloads[key]
        arrays = []
        with open(self.path, "rb") as file:
            file.seek(payload.start)
            while file.tell() < payload.stop:
                arrays.append(np.lib.format.read_array(file))
        return arrays

    def __setitem__(self, key: str, arrays: Sequence[np.ndarray]) -> None:
        buffer = io.BytesIO()
        for array in arrays:
            np.lib.format.write_array(buffer, array)
        payload = buffer.getbuffer()
        padded_key = key.encode().ljust(_KEY_BYTES)
        is_new = self._end == 0
        with open(self.path, "wb" if is_new else "r+b") as file:
            file.seek(self._end)
            if is_new:
                file.write(self._header)
            file.write(_RECORD_HEAD.pack(padded_key, len(payload), _checksum(padded_key, payload)))
            file.write(payload)
            self._end = file.truncate()  # Drops whatever damage lay beyond.
        self._payloads[key] = range(self._end - len(payload), self._end)


def _checksum(padded_key: bytes, payload: bytes | memoryview) -> int:
    return zlib.crc32(payload, zlib.crc32(padded_key))
