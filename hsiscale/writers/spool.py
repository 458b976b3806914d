"""The client's share of writing: it appends the jobs' bytes to one file, and notes their places."""

import zlib
from collections.abc import Generator, Sequence
from contextlib import closing
from io import FileIO
from pathlib import Path

import numpy as np

from hsiscale.engine.progress import Advance
from hsiscale.grid import Window
from hsiscale.storage.journal import Journal
from hsiscale.writers.blocks import IN_CHUNK_FOLDER, Entry, Parcel, chunk_path, no_counts
from hsiscale.writers.rasters import Block, Layout

_NO_FRAGMENT = Window(0, 0, 0, 0)  # Stands for None in the journal.


class Spool:
    """Encoded blocks and fragments in the order of their arrival.

    It starts from the parcels of an interrupted run whose bytes are still sound.

    Attributes:
        done: The areas whose pixels it has.
        counts: Their pixels of each class, in the legend's order.
        filled: How many of those pixels lacked a date.
        blocks: The entry of each encoded block.
        fragments: The entries of each block that has yet to be joined.
    """

    def __init__(
        self, path: Path, layouts: Sequence[Layout], journal: Journal, advance: Advance
    ) -> None:
        self.layouts = tuple(layouts)
        self.done: set[Window] = set()
        self.counts = no_counts(layouts)
        self.filled = 0
        self.blocks: dict[Block, Entry] = {}
        self.fragments: dict[Block, list[Entry]] = {}
        self._path = path
        self._journal = journal
        self._advance = advance
        self._end = 0
        self._file = FileIO(path, "r+" if path.exists() else "w+")
        self._recover(journal)
        self._file.truncate(self._end)

    def close(self) -> None:
        self._file.close()
        if not self.done:  # There is nothing to resume from.
            self._path.unlink(missing_ok=True)

    def extend(self, parcels: Generator[Parcel, None, None]) -> None:
        with closing(parcels):
            for parcel in parcels:
                self.append(parcel)

    def append(self, parcel: Parcel) -> None:
        entries = [
            entry._replace(start=entry.start + self._end) if _is_spooled(entry) else entry
            for entry in parcel.entries
        ]
        self._file.seek(self._end)
        unwritten = parcel.content.data
        while len(unwritten):
            unwritten = unwritten[self._file.write(unwritten) :]
        self._end += len(parcel.content)
        # A parcel of joined fragments has no areas. A run that resumes joins them again.
        if parcel.areas:
            record = [
                np.array(parcel.areas),
                _as_table(entries),
                parcel.counts,
                np.array([parcel.filled]),
            ]
            self._journal[str(len(self._journal))] = record
        self._note(parcel.areas, entries, parcel.counts)
        self.filled += parcel.filled

    def read(self, entry: Entry) -> bytes:
        """Return an entry's bytes, checked against the checksum that their job took."""
        if _is_spooled(entry):
            self._file.seek(entry.start)
            content = self._file.read(entry.size)
        else:
            content = Path(chunk_path(self.layouts[entry.block.output], entry.block)).read_bytes()
        if len(content) != entry.size or zlib.crc32(content) != entry.checksum:
            raise OSError("part of the file was lost")
        return content

    def _note(self, areas: Sequence[Window], entries: Sequence[Entry], counts: np.ndarray) -> None:
        self.done.update(areas)
        for _ in areas:
            self._advance()
        self.counts += counts
        for entry in entries:
            if entry.fragment is None:
                self.blocks[entry.block] = entry
            else:
                self.fragments.setdefault(entry.block, []).append(entry)

    def _recover(self, journal: Journal) -> None:
        for key in journal:
            area_table, entry_table, counts, *filled = journal[key]
            areas = [Window(*row) for row in area_table.tolist()]
            entries = _from_table(entry_table)
            # Areas repeat if an earlier run found a parcel damaged, and made it again.
            if self.done.isdisjoint(areas) and self._are_sound(entries):
                self._note(areas, entries, counts)
                self.filled += int(np.sum(filled))
                ends = [entry.start + entry.size for entry in entries if _is_spooled(entry)]
                self._end = max([self._end, *ends])

    def _are_sound(self, entries: Sequence[Entry]) -> bool:
        try:
            for entry in entries:
                self.read(entry)
        except OSError:
            return False
        return True


def _is_spooled(entry: Entry) -> bool:
    return entry.start != IN_CHUNK_FOLDER


def _as_table(entries: Sequence[Entry]) -> np.ndarray:
    rows = [
        (*entry.block, *(entry.fragment or _NO_FRAGMENT), entry.start, entry.size, entry.checksum)
        for entry in entries
    ]
    return np.array(rows, np.int64)


def _from_table(table: np.ndarray) -> list[Entry]:
    entries = []
    for output, level, row, col, *edges, start, size, checksum in table.tolist():
        window = Window(*edges)
        fragment = None if window == _NO_FRAGMENT else window
        entries.append(Entry(Block(output, level, row, col), fragment, start, size, checksum))
    return entries
