"""Cutting results into blocks, and halving those for the overviews."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hsiscale.grid import Window
from hsiscale.writers.encoded_batches import (
    BlockEntry,
    EncodedBatch,
    Writing,
    checksum_of,
    read_entries,
)
from hsiscale.writers.encoding import encode_block, pack_fragment, unpack_fragment
from hsiscale.writers.rasters import Block, BlockLayout, as_integers


class _Part(NamedTuple):
    window: Window
    pixels: np.ndarray


class BlockMaker:
    """Takes windows of pixels that do not overlap, and encodes each block once it is full."""

    def __init__(self, writing: Writing) -> None:
        self._layouts, self._block_stores = writing
        self._parts: dict[Block, list[_Part]] = {}  # Of the blocks that are not full yet.
        self._filled = Counter[Block]()  # In pixels.
        self._areas: list[Window] = []
        self._entries: list[BlockEntry] = []
        self._content = bytearray()
        self._counts = no_counts(self._layouts)

    def add(self, area: Window, arrays: Sequence[np.ndarray]) -> None:
        """Take an area's (bands, y, x) pixels for each output. Probabilities come as floats."""
        self._areas.append(area)
        for output, (layout, pixels) in enumerate(zip(self._layouts, arrays, strict=True)):
            if layout.of_fractions:
                self._counts += _sum_fractions(pixels)
            if layout.of_quantities and not output:
                self._counts += np.isfinite(pixels[0]).sum()
            if layout.scale:
                pixels = as_integers(pixels, layout.dtype, layout.scale, layout.nodata)
            if layout.codes:
                self._counts += count_classes(layout, pixels)
            self.place(output, level=0, window=area, pixels=pixels.astype(layout.dtype, copy=False))

    def place(self, output: int, *, level: int, window: Window, pixels: np.ndarray) -> None:
        """Share stored values among the blocks that their window meets."""
        layout = self._layouts[output]
        for part in window.tiles(layout.side, layout.side):
            block = Block(output, level, part.top // layout.side, part.left // layout.side)
            self._parts.setdefault(block, []).append(_Part(part, part.within(window).cut(pixels)))
            self._filled[block] += part.size
            if self._filled[block] == layout.window(block).size:
                self._finish(block)

    def finish_up_to(self, top_level: int) -> None:
        """Encode the blocks up to this level as they are, with nodata where nothing came."""
        for level in range(top_level + 1):
            for block in [block for block in self._parts if block.level == level]:
                self._finish(block)

    def encoded_batch(self) -> EncodedBatch:
        """Return the encoded blocks, and what there is of the others as fragments."""
        for block, parts in self._parts.items():
            layout = self._layouts[block.output]
            union = Window.union(part.window for part in parts)
            if union.size == self._filled[block]:
                parts = [_Part(union, paste(layout, union, parts))]
            for part in parts:
                self._keep(block, part.window, pack_fragment(layout, part.pixels))
        content = np.frombuffer(self._content, np.uint8)
        batch = EncodedBatch(self._areas, self._entries, content, self._counts)
        return batch.left_if_possible(self._block_stores)

    def _finish(self, block: Block) -> None:
        """Encode a block, and pass half its size on to the next level."""
        layout = self._layouts[block.output]
        window = layout.window(block)
        _, height, width = layout.block_shape
        frame = Window(0, height, 0, width).moved(window.top, window.left)
        pixels = paste(layout, frame, self._parts.pop(block))
        self._keep(block, None, encode_block(layout, pixels))
        if block.level + 1 < layout.levels:
            halve = halve_classes if layout.codes else halve_values
            halved = halve(window.within(frame).cut(pixels), layout.nodata)
            half = Window(*((edge + 1) // 2 for edge in window))
            self.place(block.output, level=block.level + 1, window=half, pixels=halved)

    def _keep(self, block: Block, fragment: Window | None, content: bytes) -> None:
        start = len(self._content)
        self._entries.append(BlockEntry(block, fragment, start, len(content), checksum_of(content)))
        self._content += content


def join_fragments(
    writing: Writing, root: Block, entries: Sequence[BlockEntry], contents: Sequence[bytes] = ()
) -> EncodedBatch:
    """Finish a block and all the blocks under it, given every fragment of them.

    Without their `contents`, it reads them from the block stores.
    """
    maker = BlockMaker(writing)
    contents = contents or read_entries(writing.block_stores, entries)
    for entry, content in zip(entries, contents, strict=True):
        assert entry.fragment is not None
        pixels = unpack_fragment(writing.layouts[root.output], entry.fragment, content)
        maker.place(root.output, level=entry.block.level, window=entry.fragment, pixels=pixels)
    maker.finish_up_to(root.level)
    return maker.encoded_batch()


def paste(layout: BlockLayout, frame: Window, parts: Sequence[_Part]) -> np.ndarray:
    """Return the frame's pixels, with nodata where no part lies."""
    if parts[0].window == frame:
        return parts[0].pixels
    pixels = np.full((layout.bands, *frame.shape), layout.nodata, layout.dtype)
    for part in parts:
        part.window.within(frame).cut(pixels)[...] = part.pixels
    return pixels


def count_classes(layout: BlockLayout, pixels: np.ndarray) -> np.ndarray:
    return np.bincount(pixels.ravel(), minlength=max(layout.codes) + 1)[list(layout.codes)]


def _sum_fractions(fractions: np.ndarray) -> np.ndarray:
    """Return each class's pixels' worth. They add up to the pixels with data, for all rounding."""
    has_data = ~np.isnan(fractions[0])
    sums = fractions.sum(axis=(1, 2), dtype=float, where=True if has_data.all() else has_data)
    return np.asarray(sums * (has_data.sum() / (sums.sum() or 1)))


def no_counts(layouts: Sequence[BlockLayout]) -> np.ndarray:
    """Return a zero for each class of the one output that has any, or one for a quantity."""
    sizes = (each.bands if each.of_fractions else len(each.codes) for each in layouts)
    return np.zeros(max(int(layouts[0].of_quantities), *sizes))


def halve_classes(pixels: np.ndarray, nodata: float) -> np.ndarray:
    """Return the commonest class of each 2 × 2 square, so that no class is invented."""
    corners = [np.ascontiguousarray(corner) for corner in _corners(pixels)]
    best = corners[0].copy()
    most_votes = np.zeros(best.shape, np.uint8)
    for index, corner in enumerate(corners):
        votes = np.ones(corner.shape, np.uint8)
        for later in corners[index + 1 :]:
            votes += corner == later
        votes *= corner != nodata
        best += (corner - best) * (votes > most_votes)  # Unlike a masked copy, it does not branch.
        np.maximum(most_votes, votes, out=most_votes)
    return best


def halve_values(pixels: np.ndarray, nodata: float) -> np.ndarray:
    """Return the mean of each 2 × 2 square, rounded if the pixels are integers."""
    is_float = pixels.dtype.kind == "f"
    valid = np.isfinite(pixels) if is_float else pixels != nodata
    if valid.all():
        mean = _sum_2x2(pixels) / 4
    else:
        with np.errstate(invalid="ignore"):  # A square of nodata alone gives 0 / 0, which is NaN.
            mean = _sum_2x2(np.where(valid, pixels, 0)) / _sum_2x2(valid)
    if is_float:
        return mean
    return np.nan_to_num(np.rint(mean), nan=nodata).astype(pixels.dtype)


def _sum_2x2(pixels: np.ndarray) -> np.ndarray:
    """Return the sum over each 2 × 2 square, as float32."""
    first, *others = _corners(pixels)
    total = first.astype(np.float32)
    for corner in others:
        total += corner
    return total


def _corners(pixels: np.ndarray) -> list[np.ndarray]:
    """Return each of the four pixels of every square. An odd last row or column counts twice."""
    _, height, width = pixels.shape
    if height % 2 or width % 2:
        pixels = np.pad(pixels, ((0, 0), (0, height % 2), (0, width % 2)), "edge")
    return [pixels[:, row::2, col::2] for row in (0, 1) for col in (0, 1)]
