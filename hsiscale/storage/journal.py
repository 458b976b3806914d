"""Finished results, appended to a file so that an interrupted job can skip them."""

import io
import json
import struct
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hsiscale.errors import OutputError
from hsiscale.storage.paths import display_path

_HEAD = struct.Struct("<32sQI")  # A record's key, length and checksum.


class Journal:
    """Lists of arrays under keys of up to 32 characters.

    `job` describes the work. A journal of other work is refused, and the first record that was
    cut short or damaged ends the journal.
    """

    def __init__(self, path: Path, job: Mapping[str, str]) -> None:
        self.path, self._header = path, json.dumps(dict(job)).encode() + b"\n"
        self._places: dict[str, tuple[int, int]] = {}
        self._end = 0
        if path.exists():
            with open(path, "rb") as file:
                self._scan(file, job)

    def _scan(self, file: io.BufferedReader, job: Mapping[str, str]) -> None:
        try:
            earlier = json.loads(file.readline())
        except ValueError:
            return
        if changed := [name for name in job if earlier.get(name) != job[name]]:
            raise OutputError(
                f"Cannot resume from {display_path(str(self.path.parent))}: the "
                f"{' and '.join(changed)} changed. Run without --resume to start again."
            )
        self._end, size = file.tell(), self.path.stat().st_size
        while len(head := file.read(_HEAD.size)) == _HEAD.size:
            key, length, checksum = _HEAD.unpack(head)
            if not 0 < length <= size or zlib.crc32(file.read(length), zlib.crc32(key)) != checksum:
                break
            self._end = file.tell()
            self._places[key.decode().rstrip()] = self._end - length, length

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, key: str) -> bool:
        return key in self._places

    def __getitem__(self, key: str) -> list[np.ndarray]:
        start, length = self._places[key]
        with open(self.path, "rb") as file:
            file.seek(start)
            arrays = []
            while file.tell() < start + length:
                arrays.append(np.lib.format.read_array(file))
        return arrays

    def __setitem__(self, key: str, arrays: Sequence[np.ndarray]) -> None:
        buffer, name = io.BytesIO(), key.encode().ljust(32)
        for array in arrays:
            np.lib.format.write_array(buffer, array)
        payload = buffer.getbuffer()
        with open(self.path, "r+b" if self._end else "wb") as file:
            file.seek(self._end)
            if not self._end:
                file.write(self._header)
            file.write(_HEAD.pack(name, len(payload), zlib.crc32(payload, zlib.crc32(name))))
            file.write(payload)
            self._end = file.truncate()
        self._places[key] = self._end - len(payload), len(payload)
