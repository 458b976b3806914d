"""A tiny call of each kernel, with the types that every job gives it, which compiles it.

`python -m hsiscale.kernels.rehearsal KERNEL...` compiles those that no other process has begun.
"""

import sys
from collections.abc import Callable, Iterable

import numpy as np

from hsiscale.kernels.forward import GUIDES, Scores, forward
from hsiscale.kernels.front import Front, project
from hsiscale.kernels.gradient import Shard, loss_and_gradient
from hsiscale.kernels.jit.cache import KernelCache
from hsiscale.kernels.lbfgs import new_search, report
from hsiscale.kernels.nearest import nearest_distances
from hsiscale.kernels.packed_weights import Layers, pack
from hsiscale.kernels.pointwise import (
    Layout,
    Penalty,
    Rows,
    add_penalty,
    rows_gradient,
    weighted_rows,
)
from hsiscale.kernels.product import multiply
from hsiscale.kernels.raw_pixels import flattened
from hsiscale.kernels.simd import LANES
from hsiscale.kernels.smoothing import smooth


def _zeros(*shape: int) -> np.ndarray:
    return np.zeros(shape, np.float32)


def _net() -> Layers:
    factor = _zeros(1, 1, 1)
    return pack(factor, factor, factor, _zeros(1), _zeros(1, 1), _zeros(1), "relu")


def _canvas(side: int) -> Scores:
    classes = np.zeros((side, side), np.int16)
    return Scores(classes, _zeros(side, side, LANES), _zeros(GUIDES, side, side + LANES))


def _forward() -> None:
    forward(_zeros(1, 1, LANES), _net(), _canvas(1)._replace(guides=_zeros(0, 0, 0)))


def _project() -> None:
    front = Front(centre=_zeros(1), projection=_zeros(LANES))
    project(flattened(_zeros(1, 1, 1), None), front, _zeros(1, 1, LANES))


def _rows_gradient() -> None:
    rows = Rows(_zeros(1, 1, 1), np.zeros(1, np.int16), _zeros(1), _zeros(1, 0))
    layout = Layout(1, units=LANES, classes=LANES, activation=0, group_widths=np.zeros(1, np.intp))
    size = LANES * (LANES + 3)  # Of the two layers and their biases.
    rows_gradient(rows, layout, _zeros(size), _zeros(size))


def _shard_gradient() -> None:
    table = np.zeros((1, 1), np.uint16)
    loss_and_gradient(Shard(_zeros(1, 1), table, table, np.zeros(1, np.int16), _zeros(1)), _net())


# By the kernel's name. The slowest to compile come first.
REHEARSALS: dict[str, Callable[[], object]] = {
    "_forward_strip": _forward,
    "_shard_gradient": _shard_gradient,
    "_evaluate": _rows_gradient,
    "_smooth": lambda: smooth(_canvas(3), radius=1, keep_scores=False),
    "_project": _project,
    "report": lambda: report(new_search(_zeros(LANES), 1), 0.0, _zeros(LANES)),
    "_multiply": lambda: multiply(_zeros(1, 1), _zeros(1, 1)),
    "_nearest_squares": lambda: nearest_distances(_zeros(1, LANES), _zeros(1, 1)),
    "_add_weighted_rows": lambda: weighted_rows(_zeros(1, 1), _zeros(1, 1), _zeros(1)),
    "add_penalty": lambda: add_penalty(Penalty(_zeros(0), _zeros(0)), _zeros(0), _zeros(0)),
}


def rehearse_unclaimed(names: Iterable[str]) -> None:
    for name in names:
        cache = KernelCache(name)
        with cache.turn(wait=False) as is_ours:
            if is_ours and not cache.is_kept():
                REHEARSALS[name]()


if __name__ == "__main__":
    rehearse_unclaimed(sys.argv[1:])
