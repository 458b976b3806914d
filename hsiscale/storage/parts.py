"""One file whose parts are written by jobs on any machine: on a shared disk, or on S3."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from hsiscale.errors import HsiscaleError
from hsiscale.storage.outputs import uploading

_PART_BYTES = 8 << 20  # S3 wants at least 5 MiB.
_MOST_PARTS = 10_000  # S3's limit.


def part_bytes(file_bytes: int) -> int:
    """Parts are equal, which some stores require, and share no page of a network disk."""
    return _PART_BYTES * (file_bytes // (_PART_BYTES * _MOST_PARTS) + 1)


@dataclass(frozen=True)
class SharedFile:
    """A file that exists, under a name that no other run uses."""

    path: str

    def write(self, number: int, start: int, content: bytearray) -> str:
        with open(self.path, "r+b") as file:
            file.seek(start)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # Or this machine could fail with the part in its cache.
        return ""

    def size(self) -> int:
        """NFS asks the server on opening, and may answer a bare `stat` from its cache."""
        with open(self.path, "rb") as file:
            return file.seek(0, os.SEEK_END)


@dataclass(frozen=True)
class Upload:
    """A multipart upload to S3. Nothing appears at `destination` until it is completed."""

    destination: str
    id: str = ""

    @classmethod
    def begin(cls, destination: str) -> "Upload":
        """Also abort any that a killed run left, as S3 would charge for its parts."""
        with suppress(HsiscaleError), uploading(destination) as (system, path):
            bucket, key, _ = system.split_path(path)
            listing = system.call_s3("list_multipart_uploads", Bucket=bucket, Prefix=key)
            for earlier in listing.get("Uploads", []):
                if earlier["Key"] == key:
                    cls(destination, earlier["UploadId"]).abort()
        return cls(destination, cls(destination)._call("create_multipart_upload")["UploadId"])

    def write(self, number: int, start: int, content: bytearray) -> str:
        """Return the part's receipt."""
        answer = self._call("upload_part", UploadId=self.id, PartNumber=number + 1, Body=content)
        return answer["ETag"]

    def complete(self, receipts: Sequence[str]) -> None:
        parts = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(receipts, 1)]
        self._call("complete_multipart_upload", UploadId=self.id, MultipartUpload={"Parts": parts})

    def abort(self) -> None:
        """It does nothing to an upload that was completed."""
        with suppress(HsiscaleError):
            self._call("abort_multipart_upload", UploadId=self.id)

    def _call(self, method: str, **arguments: object) -> dict[str, Any]:
        with uploading(self.destination) as (system, path):
            bucket, key, _ = system.split_path(path)
            system.invalidate_cache(path)
            return system.call_s3(method, Bucket=bucket, Key=key, **arguments)
