"""A folder, on a disk or in a bucket, where jobs leave bytes for later jobs on any machine."""

import functools
import os
import secrets
import shutil
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from hsiscale.errors import HsiscaleError
from hsiscale.storage.outputs import uploading

ByteRange = tuple[int, int, int]  # The number that names a file, a start in it, and a size.


@dataclass(frozen=True)
class BlockStore:
    """`token` is a file that the client has just made there, under a random name.

    So whoever finds it shares the client's folder, and does not merely have one of the same name.
    """

    place: str
    token: str

    @classmethod
    def make(cls, folder: Path) -> "BlockStore":
        folder.mkdir(exist_ok=True)
        block_store = cls(str(folder), f"{secrets.token_hex()}.token")
        (folder / block_store.token).touch()
        return block_store

    def is_within_reach(self) -> bool:
        return os.path.exists(os.path.join(self.place, self.token))

    def put(self, content: memoryview) -> int:
        """Return the number of a new file. A task that runs twice makes two, and harms neither."""
        file = secrets.randbits(63)
        self._write(str(file), content)
        return file

    def _write(self, name: str, content: memoryview) -> None:
        path = Path(self.place, name)
        try:
            path.write_bytes(content)
        except OSError:
            path.unlink(missing_ok=True)
            raise

    def read(self, spans: Sequence[ByteRange]) -> list[bytes]:
        contents = []
        for number, in_file in groupby(spans, key=lambda span: span[0]):
            with open(os.path.join(self.place, str(number)), "rb") as file:
                for _, start, size in in_file:
                    file.seek(start)
                    contents.append(file.read(size))
        return contents

    def keep_only(self, files: Collection[int]) -> None:
        wanted = {self.token, *map(str, files)}
        for name in set(os.listdir(self.place)) - wanted:
            with suppress(OSError):
                os.remove(os.path.join(self.place, name))

    def remove(self) -> None:
        shutil.rmtree(self.place, ignore_errors=True)

    def remove_if_within_reach(self) -> None:
        if self.is_within_reach():
            self.remove()


class BucketBlockStore(BlockStore):
    @classmethod
    def beside(cls, destination: str) -> "BucketBlockStore | None":
        """Return None if this user may not delete in the bucket, as the blocks would then stay."""
        block_store = cls(f"{destination}.blocks.partial", f"{secrets.token_hex()}.token")
        with suppress(HsiscaleError), uploading(block_store.place) as (system, folder):
            system.pipe_file(f"{folder}/trial", b"")
            system.rm_file(f"{folder}/trial")
            system.pipe_file(f"{folder}/{block_store.token}", b"")
            return block_store
        return None

    @functools.lru_cache(maxsize=256)  # noqa: B019  A worker with no login may take long to fail.
    def is_within_reach(self) -> bool:
        with suppress(HsiscaleError), uploading(self.place) as (system, folder):
            system.cat_file(f"{folder}/{self.token}")
            return True
        return False

    def _write(self, name: str, content: memoryview) -> None:
        with uploading(self.place) as (system, folder):
            system.pipe_file(f"{folder}/{name}", bytes(content))

    def read(self, spans: Sequence[ByteRange]) -> list[bytes]:
        with uploading(self.place) as (system, folder):
            paths = [f"{folder}/{file}" for file, _, _ in spans]
            starts = [start for _, start, _ in spans]
            contents = system.cat_ranges(paths, starts, [start + size for _, start, size in spans])
            if errors := [content for content in contents if isinstance(content, Exception)]:
                raise errors[0]
            return contents

    def keep_only(self, files: Collection[int]) -> None:
        self._remove_all_but({self.token, *map(str, files)})

    def remove(self) -> None:
        self._remove_all_but(())

    def _remove_all_but(self, names: Collection[str]) -> None:
        with suppress(HsiscaleError), uploading(self.place) as (system, folder):
            paths = system.ls(folder, detail=False, refresh=True)
            if unwanted := [path for path in paths if path.rpartition("/")[2] not in names]:
                system.rm(unwanted)
