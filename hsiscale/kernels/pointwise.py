"""Training on pixels that were smoothed beforehand.

While its spatial factors are fixed, a rank-1 unit is an ordinary unit on a smoothed pixel. So a
label is smoothed once for each width, and a round of training costs the same whatever the window:

    a label's row:    | components at width 0 | at width 1.5 | at width 3 |
                                 |                   |              |
    groups of units:          group 0             group 1        group 2     ->  logits
"""

from typing import NamedTuple

import numpy as np

from hsiscale.kernels.head import (
    BATCH,
    HeadScratch,
    backpropagate,
    head_scratch,
    log_loss,
    squared_loss,
    to_logits,
    transpose_output,
)
from hsiscale.kernels.jit import FALSE, TRUE, kernel, part
from hsiscale.kernels.lbfgs import Search, is_finished, report
from hsiscale.kernels.packed_weights import Gradient, Layers
from hsiscale.kernels.product import Left, Result, Right, Shape, product
from hsiscale.kernels.simd import (
    LANES,
    aligned,
    flat_and_read_only,
    fma,
    lane_sum,
    load,
    splat,
    store,
)
from hsiscale.kernels.span import Span


class Rows(NamedTuple):
    """Smoothed labels.

    features: (labels, widths, depth) float32
    classes: (labels,) int16
    weights: (labels,) float32
    values: (labels, outputs in whole SIMD vectors) float32, each class's fraction or each
        quantity; or (labels, 0) for whole classes
    """

    features: np.ndarray
    classes: np.ndarray
    weights: np.ndarray
    values: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Rows":
        return Rows(*(column[chosen] for column in self))

    def plus(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self, other, strict=True)))


class Layout(NamedTuple):
    """How a network's weights lie in one flat vector, and its gradient likewise.

    The vector holds spectral (depth, units), bias, output (units, classes) and output_bias, as in
    `Layers`. The units lie in equal groups. Each group, and the classes, are whole SIMD vectors.

    group_widths: (groups,), the index of the width that each group sees
    is_regression: whether the outputs are quantities under a squared loss, and not logits
    """

    depth: int
    units: int
    classes: int
    activation: int
    group_widths: np.ndarray
    is_regression: bool = False


class Penalty(NamedTuple):
    """For each weight: its decay, and 1 if it may move or else 0."""

    decay: np.ndarray
    free: np.ndarray


def rows_gradient(rows: Rows, layout: Layout, weights: np.ndarray, gradient: np.ndarray) -> float:
    """Return the weighted loss, and put its gradient into `gradient`."""
    flat_rows, row_step, layout = _checked(rows, layout)
    weights = weights if weights.flags.writeable else weights.copy()  # One kernel serves all.
    return _evaluate(flat_rows, row_step, layout, weights, _scratch(layout), gradient)


def fit_rows(rows: Rows, layout: Layout, penalty: Penalty, search: Search) -> None:
    """Run a search to its end, on rows that are all at hand."""
    flat_rows, row_step, layout = _checked(rows, layout)
    scratch, gradient = _scratch(layout), aligned(len(search.trial))
    while not is_finished(search):
        loss = _evaluate(flat_rows, row_step, layout, search.trial, scratch, gradient)
        report(search, loss + add_penalty(penalty, search.trial, gradient), gradient)


def _checked(rows: Rows, layout: Layout) -> tuple[Rows, int, Layout]:
    """Return flat rows, the step from one to the next, and the layout, as the kernels take them."""
    _, widths, depth = rows.features.shape
    has_other_classes = rows.values.shape[1] not in (0, layout.classes)
    if depth != layout.depth or max(layout.group_widths) >= widths or has_other_classes:
        raise ValueError("the rows were smoothed for other weights")
    layout = layout._replace(group_widths=layout.group_widths.copy())
    return Rows(*map(flat_and_read_only, rows)), widths * depth, layout


def _scratch(layout: Layout) -> HeadScratch:
    return head_scratch(terms=layout.units, units=layout.units, classes=layout.classes)


@kernel
def add_penalty(penalty: Penalty, weights: np.ndarray, gradient: np.ndarray) -> float:
    """Return decay / 2 × |weights|². Add its gradient, and clear that of the fixed weights."""
    squares = splat(0.0)
    for at in range(0, len(weights), LANES):
        decayed = load(penalty.decay, at) * load(weights, at)
        squares = fma(decayed, load(weights, at), squares)
        store(gradient, at, fma(load(penalty.free, at), load(gradient, at), decayed))
    return 0.5 * lane_sum(squares)


@kernel
def _evaluate(
    rows: Rows,
    row_step: int,
    layout: Layout,
    weights: np.ndarray,
    scratch: HeadScratch,
    gradient: np.ndarray,
) -> float:
    units = layout.units
    parts = _parts(layout, weights)
    net = Layers(
        spectral=parts.spectral,
        down=parts.down,
        across=parts.across,
        reach=layout.group_widths[:0],
        bias=parts.bias,
        output=parts.output,
        output_bias=parts.output_bias,
        depth=layout.depth,
        terms=units,
        window=1,
        activation=layout.activation,
    )
    transpose_output(net, scratch)
    gradient[:] = 0
    out = _parts(layout, gradient)
    group_units = units // len(layout.group_widths)
    loss = 0.0
    for first in range(0, len(rows.classes), BATCH):
        labels = Span(first, min(first + BATCH, len(rows.classes)))
        count = labels.stop - labels.start
        for group, width in enumerate(layout.group_widths):
            inputs_start = first * row_step + width * layout.depth
            product(  # hidden = inputs @ spectral
                Left(rows.features, inputs_start, row_step, depth_step=1),
                Right(net.spectral, start=group * group_units, row_step=units),
                Result(scratch.hidden, start=group * group_units, row_step=units),
                Shape(rows=count, depth=layout.depth, width=group_units),
                add=FALSE,
            )
        logits = scratch.logits
        to_logits(net, scratch.hidden, count, logits)
        if layout.is_regression:
            loss += squared_loss(logits, layout.classes, rows.weights, rows.values, labels)
        else:
            loss += log_loss(
                logits, layout.classes, rows.classes, rows.weights, rows.values, labels
            )
        backpropagate(net, count, scratch, out)
        for group, width in enumerate(layout.group_widths):
            inputs_start = first * row_step + width * layout.depth
            product(  # out.spectral += inputs.T @ term_error
                Left(rows.features, inputs_start, row_step=1, depth_step=row_step),
                Right(scratch.term_error, start=group * group_units, row_step=units),
                Result(out.spectral, start=group * group_units, row_step=units),
                Shape(rows=layout.depth, depth=count, width=group_units),
                add=TRUE,
            )
    return loss


@part
def _parts(layout: Layout, vector: np.ndarray) -> Gradient:
    bias_start = layout.depth * layout.units
    output_start = bias_start + layout.units
    output_stop = output_start + layout.units * layout.classes
    return Gradient(
        spectral=vector[:bias_start],
        down=vector[:0],
        across=vector[:0],
        bias=vector[bias_start:output_start],
        output=vector[output_start:output_stop],
        output_bias=vector[output_stop:],
    )


def weighted_rows(source: np.ndarray, table: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """out[i] = sum of taps[t] * source[table[i, t]], which filters by a table of `Coverage`."""
    out = np.zeros((len(table), source.shape[1]), np.float32)
    table = np.ascontiguousarray(table, np.int32)
    _add_weighted_rows(np.ascontiguousarray(source), table, taps.astype(np.float32), out)
    return out


@kernel
def _add_weighted_rows(
    source: np.ndarray, table: np.ndarray, taps: np.ndarray, out: np.ndarray
) -> None:
    depth = source.shape[1]
    whole_vectors = depth - depth % LANES
    for row in range(len(table)):
        to = row * depth
        for tap, weight in enumerate(taps):
            if weight:
                pixel = table[row, tap]
                for lane in range(0, whole_vectors, LANES):
                    term = splat(weight) * load(source, pixel * depth + lane)
                    store(out, to + lane, load(out, to + lane) + term)
                for component in range(whole_vectors, depth):
                    out[row, component] += weight * source[pixel, component]
