"""Rounds of training: the workers keep the labels, and sum their gradients for the solver."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from hsiscale.engine.resident import Total, keep_resident
from hsiscale.engine.scheduling import Job
from hsiscale.errors import ModelError
from hsiscale.labels.table import Labels
from hsiscale.options import Settings
from hsiscale.storage.journal import Journal
from hsiscale.training.data.evidence import thinned
from hsiscale.training.policy import POLICY

Item = TypeVar("Item")
Argument = TypeVar("Argument")


class Phase(NamedTuple):
    labels: Labels
    iterations: int


def phases(labels: Labels, settings: Settings) -> list[Phase]:
    """Very many labels take most of their iterations on a sample, and the last few on all."""
    iterations = settings.iterations or 1
    if len(labels) <= POLICY.many_labels:
        return [Phase(labels, iterations)]
    sample = thinned(labels, np.random.default_rng(settings.seed))
    last = min(iterations, POLICY.full_passes if settings.solver == "lbfgs" else 1)
    return [Phase(sample, iterations), Phase(labels, last)]


class ShardJobs(NamedTuple, Generic[Item]):
    """Jobs that each give a list of shards, and roughly the bytes of each list."""

    jobs: Sequence[Job[Sequence[Item]]]
    sizes: Sequence[int]


class Rounds(ExitStack, Generic[Item]):
    """Sums over the shards of some labels, for as long as this context is open.

    The solvers are deterministic, so answering from the journal replays an interrupted run up to
    its last round. The shards are cut only when the journal runs out.
    """

    def __init__(
        self, labels: Labels, cut_shards: Callable[[], ShardJobs[Item]], journal: Journal | None
    ) -> None:
        super().__init__()
        self._labels_digest = labels.digest().encode()
        self._cut_shards = cut_shards
        self._journal = journal
        self._total: Total[Item] | None = None

    def total(
        self,
        term: Callable[[Item, Argument], np.ndarray],
        argument: Argument,
        weights: Iterable[np.ndarray],
    ) -> np.ndarray:
        """Sum term(shard, argument). `weights` are the arrays in it, which name the round."""
        if self._journal is None:
            return self._compute(term, argument)
        digest = hashlib.sha256(self._labels_digest)
        for array in weights:
            digest.update(array.data)
        key = digest.hexdigest()[:32]
        if key in self._journal:
            (result,) = self._journal[key]
        else:
            result = self._compute(term, argument)
            self._journal[key] = [result]
        return result

    def _compute(
        self, term: Callable[[Item, Argument], np.ndarray], argument: Argument
    ) -> np.ndarray:
        if self._total is None:
            self._total = self.enter_context(keep_resident("Cutting shards", *self._cut_shards()))
        return self._total(term, argument).astype(np.float32)


def require_finite(arrays: Iterable[np.ndarray | Sequence[float]], scene_name: str) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise ModelError(f"Training diverged. Look for extreme values in {scene_name} (--nodata).")
