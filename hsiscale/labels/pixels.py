"""Labelled pixels, as lists."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.legend import MAX_CODE, Legend


@dataclass(frozen=True)
class Labels:
    """`features` numbers the point or polygon behind each pixel; rasters have none.

    `notes` counts what was read, and what was left out for each reason. If `textual`, the classes
    came as text and we made up their codes.
    """

    rows: np.ndarray  # int32
    cols: np.ndarray  # int32
    codes: np.ndarray  # uint16
    legend: Legend
    features: np.ndarray | None = None
    notes: Mapping[str, int] = field(default_factory=dict)
    textual: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, chosen: Any) -> "Labels":
        rows, cols, codes = self.rows[chosen], self.cols[chosen], self.codes[chosen]
        features = None if self.features is None else self.features[chosen]
        return replace(self, rows=rows, cols=cols, codes=codes, features=features)

    @property
    def classes(self) -> np.ndarray:
        """Each label's place in the legend."""
        lookup = np.zeros(MAX_CODE + 1, np.int16)
        lookup[list(self.legend.codes)] = np.arange(len(self.legend))
        return lookup[self.codes]

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.classes, minlength=len(self.legend))

    def without_empty_classes(self) -> "Labels":
        present = np.array(self.legend.codes, int)[self.counts > 0]
        return replace(self, legend=self.legend.with_codes(present))

    def keys(self, side: int = 1) -> np.ndarray:
        """A number for the square of this side that holds each label, rising row by row."""
        return (self.rows // side).astype(np.int64) << 31 | self.cols // side

    def blocks(self, side: int) -> list[np.ndarray]:
        """The labels' indices, square by square. Squares that lie together come together."""
        keys = self.keys(8 * side) << 6
        keys |= self.rows // side % 8 * 8 + self.cols // side % 8
        order = np.argsort(keys, kind="stable").astype(np.int32)
        return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(self) else []

    def digest(self) -> str:
        digest = hashlib.sha256(repr(self.legend).encode())
        for array in (self.rows, self.cols, self.codes):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def join_labels(parts: Sequence[tuple[int, Labels]]) -> Labels:
    """The labels of several scenes, each moved down by so many rows. Text classes match by name."""
    if len(parts) == 1:
        return parts[0][1]
    textual = all(labels.textual for _, labels in parts)
    texts = sorted({name for _, labels in parts for name in labels.legend.names})
    names, colours, codes = dict[int, str](), dict[int, str](), []
    for _, labels in parts:
        legend = labels.legend
        own = [texts.index(name) + 1 for name in legend.names] if textual else legend.codes
        for code, (_, name, colour) in zip(own, legend, strict=True):
            if names.setdefault(code, name) != name:
                raise LabelError(f"Class {code} is both {names[code]} and {name}. Use one legend.")
            if colour not in colours.values():
                colours.setdefault(code, colour)
        codes.append(np.array(own, np.uint16)[labels.classes])
    rows = np.concatenate([labels.rows + np.int32(top) for top, labels in parts])
    cols = np.concatenate([labels.cols for _, labels in parts])
    legend = Legend.of(names, names, colours)
    return Labels(rows, cols, np.concatenate(codes), legend, textual=textual)
