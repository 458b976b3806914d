"""Plots on Matplotlib axes. Users' text is never parsed as mathematics."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hsiscale.grid import Grid, Window, apply_transform
from hsiscale.legend import Legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_BLUE = "#2f6fb3"
_ORANGE = "#f08a24"
_LONGEST_NAME = 24
_MOST_CLASSES_WITH_COUNTS = 20  # With more, a cell of the matrix is too small for its count.
_DARK_SHARE = 0.6  # A cell with more of its row is too dark for black text.
_MARKED_BANDS = 5
_MOST_NAMED_CURVES = 4  # The legend of more would cover them.
_FAINT = "#e3e6ea"
_FEW_BANDS = 30
_GAP_IN_STEPS = 4
_PANELS_ACROSS = 4
_LEGEND_ROWS = 20
_MOST_IN_LEGEND = 40


def axes(given: "Axes | None") -> "Axes":
    """Return the caller's axes, or those of a new figure."""
    if given is not None:
        return given
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(layout="constrained")
    return ax


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _size_to_fit(count: int, room: float, least: float, most: float) -> float:
    """Return the size in points at which so many things share the room, within limits."""
    return min(max(room / count, least), most)


def class_map(ax: "Axes", picture: np.ndarray, legend: Legend, grid: Grid, view: Window) -> "Axes":
    """Draw an RGBA picture of a view of the grid, in the grid's coordinates, with its legend."""
    _on_grid(ax, picture, grid, view)
    _class_legend(ax, legend)
    return ax


def side_by_side(pictures: Sequence[tuple[str, np.ndarray]], title: str) -> "Figure":
    """Draw pictures of one shape under their titles: in a row, or a column if they are wide."""
    from matplotlib.figure import Figure

    height, width, _ = pictures[0][1].shape
    rows, columns = (len(pictures), 1) if width > 2 * height else (1, len(pictures))
    inches = (12 if rows > 1 else 5) / max(height, width)
    size = columns * max(width * inches, 2.2), rows * (height * inches + 0.4) + 0.4
    figure = Figure(figsize=size, dpi=130, layout="constrained")
    figure.suptitle(title, parse_math=False)
    for number, (name, picture) in enumerate(pictures, 1):
        ax = figure.add_subplot(rows, columns, number, title=name)
        ax.imshow(picture, interpolation="nearest")
        ax.set_axis_off()
    return figure


def quantity_map(
    ax: "Axes", values: np.ndarray, name: str, ramp: tuple[float, float], grid: Grid, view: Window
) -> "Axes":
    image = _on_grid(ax, values, grid, view)
    image.set_clim(ramp)
    ax.figure.colorbar(image, ax=ax).set_label(name, parse_math=False)
    return ax


def _on_grid(ax: "Axes", picture: np.ndarray, grid: Grid, view: Window) -> "AxesImage":
    from matplotlib.transforms import Affine2D

    to_coordinates = Affine2D(np.reshape(grid.transform[:9], (3, 3)))
    image = ax.imshow(
        picture,
        extent=(view.left, view.right, view.bottom, view.top),
        transform=to_coordinates + ax.transData,
        interpolation="nearest",
    )
    corner_cols = np.array([view.left, view.right, view.left, view.right])
    corner_rows = np.array([view.top, view.top, view.bottom, view.bottom])
    x, y = apply_transform(grid.transform, corner_cols, corner_rows)
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    if not grid.georeferenced:
        ax.invert_yaxis()  # Rows count downwards.
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=4)
    ax.tick_params(labelsize="small")
    return image


def _class_legend(ax: "Axes", legend: Legend, inside: bool = False) -> None:
    """List the classes, by default to the right of the axes."""
    from matplotlib.patches import Patch

    shown = list(legend)[:_MOST_IN_LEGEND]
    if not shown:
        return
    box = ax.legend(
        handles=[Patch(facecolor=entry.colour, edgecolor="#00000033") for entry in shown],
        labels=[str(entry.code) for entry in shown],
        title=f"{len(shown)} of {len(legend)} classes" if len(shown) < len(legend) else None,
        loc="best" if inside else "center left",
        bbox_to_anchor=None if inside else (1, 0.5),
        ncols=math.ceil(len(shown) / _LEGEND_ROWS),
        frameon=False,
    )
    # Named afterwards, since Matplotlib may skip a label that starts with an underscore.
    for text, entry in zip(box.get_texts(), shown, strict=True):
        text.set(text=_shortened(entry.name), parse_math=False)


def confusion(ax: "Axes", matrix: np.ndarray, class_names: list[str]) -> "Axes":
    """Draw a confusion matrix of (reference, map), with each cell shaded by its share of a row."""
    names = [_shortened(name) for name in class_names]
    shares = matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1)
    font_size = _size_to_fit(len(names), room=180, least=5, most=10)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    ticks = range(len(names))
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, names, parse_math=False, fontsize=font_size, **slanted)
    ax.set_yticks(ticks, names, parse_math=False, fontsize=font_size)
    ax.set(xlabel="Map", ylabel="Reference")
    if len(names) <= _MOST_CLASSES_WITH_COUNTS:
        for row, col in np.argwhere(matrix):
            colour = "white" if shares[row, col] > _DARK_SHARE else "black"
            count = str(matrix[row, col])
            ax.text(col, row, count, ha="center", va="center", color=colour, size=font_size * 0.8)
    return ax


def mapped_against_measured(
    ax: "Axes", true: np.ndarray, mapped: np.ndarray, colour: str = _BLUE
) -> "Axes":
    """Draw a dot for each label, with the line on which all should lie."""
    ends = [np.nanmin([true, mapped]), np.nanmax([true, mapped])]
    ax.plot(ends, ends, color="grey", linewidth=0.8)
    size = _size_to_fit(len(true), room=4000, least=3, most=16)
    opacity = _size_to_fit(len(true), room=600, least=0.08, most=0.7)
    ax.scatter(true, mapped, size, colour, alpha=opacity, linewidths=0, clip_on=False)
    ax.set(xlabel="Measured", ylabel="Mapped", aspect="equal")
    return ax


def mapped_against_true(
    ax: "Axes", true: np.ndarray, mapped: np.ndarray, colour: str = _BLUE
) -> "Axes":
    """Draw each pixel's fraction of one class."""
    mapped_against_measured(ax, true, mapped, colour)
    ax.set(xlabel="True share", ylabel="Mapped share", xlim=(0, 1), ylim=(0, 1))
    return ax


def fraction_errors(ax: "Axes", true: np.ndarray, mapped: np.ndarray, legend: Legend) -> "Axes":
    """Draw (pixels, classes) fractions in the classes' colours."""
    for index, colour in enumerate(legend.colours):
        mapped_against_true(ax, true[:, index], mapped[:, index], colour)
    _class_legend(ax, legend)
    return ax


def bands(ax: "Axes", ranked: Sequence[Mapping[str, Any]]) -> "Axes":
    """Draw each band's importance, from an explanation's entries, which have the best first."""
    by_wavelength = all(entry["wavelength"] for entry in ranked)
    positions = [entry["wavelength" if by_wavelength else "band"] for entry in ranked]
    heights = [entry["importance"] for entry in ranked]
    line_width = _size_to_fit(len(positions), room=200, least=0.6, most=8)
    ax.vlines(positions, 0, heights, color=_BLUE, linewidth=line_width)
    ax.plot(positions[:_MARKED_BANDS], heights[:_MARKED_BANDS], "o", color=_ORANGE, markersize=4)
    x_label = "Wavelength (nm)" if by_wavelength else "Band"
    ax.set(xlabel=x_label, ylabel="Importance", ylim=(0, 1.05))
    ax.locator_params("x", integer=True)
    return ax


def along_spectrum(
    wavelengths: np.ndarray | None, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Put (..., bands) in order. NaN breaks the line at a gap, such as one of water vapour."""
    positions = np.arange(1.0, values.shape[-1] + 1) if wavelengths is None else wavelengths
    order = np.argsort(positions)
    positions, values = positions[order], values[..., order]
    if len(positions) <= _FEW_BANDS:
        return positions, values
    steps = np.diff(positions)
    gaps = np.flatnonzero(steps > _GAP_IN_STEPS * np.median(steps)) + 1
    return np.insert(positions, gaps, np.nan), np.insert(values, gaps, np.nan, axis=-1)


def spectra(
    ax: "Axes", wavelengths: np.ndarray | None, spreads: np.ndarray, colours: Sequence[str]
) -> "Axes":
    """Draw (classes, 3, bands): the middle of each three as a line, and the others round it."""
    is_sparse = spreads.shape[2] <= _FEW_BANDS
    positions, spreads = along_spectrum(wavelengths, spreads)
    for (low, middle, high), colour in zip(spreads, colours, strict=True):
        ax.fill_between(positions, low, high, color=colour, alpha=0.25, linewidth=0, zorder=2)
        ax.plot(positions, middle, ".-" if is_sparse else "-", color=colour, linewidth=1.5)
    ax.set(xlabel="Band" if wavelengths is None else "Wavelength (nm)")
    ax.locator_params("x", integer=True)
    return ax


def named_spectra(
    ax: "Axes", wavelengths: np.ndarray | None, spreads: np.ndarray, legend: Legend
) -> "Axes":
    spectra(ax, wavelengths, spreads, legend.colours)
    _class_legend(ax, legend, inside=len(legend) <= _MOST_NAMED_CURVES)
    return ax


def pair_of_spectra(
    ax: "Axes", wavelengths: np.ndarray | None, spreads: np.ndarray, names: Sequence[str]
) -> "Axes":
    """Classes that are confused often have like colours too, so these get blue and orange."""
    return named_spectra(ax, wavelengths, spreads, Legend((1, 2), tuple(names), (_BLUE, _ORANGE)))


def spectra_figure(wavelengths: np.ndarray | None, spreads: np.ndarray, legend: Legend) -> "Figure":
    """Draw the classes together. Many would hide one another's spread, so each gets a panel."""
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    has_data = np.isfinite(spreads).any(axis=(1, 2))
    spreads, legend = spreads[has_data], legend.with_codes(np.array(legend.codes)[has_data])
    panels = min(len(legend), _MOST_IN_LEGEND) if len(legend) > _MOST_NAMED_CURVES else 0
    rows = math.ceil(panels / _PANELS_ACROSS)
    figure = Figure(figsize=(10, 4.5 + 1.6 * rows), dpi=130, layout="constrained")
    halves = figure.add_gridspec(2, height_ratios=[4.5, 1.6 * rows + 0.01])
    upper, lower = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    _, medians, _ = spreads.swapaxes(0, 1)
    shown = np.stack([medians] * 3, axis=1) if panels else spreads  # The panels have the spreads.
    together = named_spectra(upper.subplots(), wavelengths, shown, legend)
    where = " Below," if panels else " Round it,"
    together.set_title(f"Each class's median.{where} the middle 80% of its spectra.", loc="left")
    together.set(ylabel="Value")
    # With many classes, a line for each and `sharey` would take minutes.
    together.update_datalim([(0, np.nanmin(spreads)), (0, np.nanmax(spreads))], updatex=False)
    together.autoscale_view()
    positions, curves = along_spectrum(wavelengths, medians)
    backdrop = [np.column_stack([positions, curve]) for curve in curves]
    for index, (_, name, colour) in enumerate(list(legend)[:panels]):
        ax = lower.add_subplot(rows, _PANELS_ACROSS, index + 1, ylim=together.get_ylim())
        ax.add_collection(LineCollection(backdrop, colors=_FAINT, zorder=1), autolim=False)
        spectra(ax, wavelengths, spreads[[index]], [colour])
        ax.set_title(_shortened(name), loc="left", fontsize="medium", parse_math=False)
        ax.set(xlabel="")
        ax.tick_params(labelsize="small", labelleft=index % _PANELS_ACROSS == 0)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def spatial(ax: "Axes", shares: np.ndarray) -> "Axes":
    """Draw each pixel's share of the weight in a model's square window."""
    edge = len(shares) / 2
    image = ax.imshow(shares, cmap="Blues", vmin=0, extent=(-edge, edge, edge, -edge))
    ax.figure.colorbar(image, ax=ax, label="Share of the weight")
    ax.set(xlabel="Columns from the centre", ylabel="Rows from the centre")
    ax.locator_params(integer=True, min_n_ticks=1)
    return ax


def loss(ax: "Axes", curves: list[list[float]]) -> "Axes":
    """Draw the loss at each iteration of training, as a curve for each network."""
    for number, curve in enumerate(curves, 1):
        ax.plot(range(1, len(curve) + 1), curve, label=f"Network {number}")
    ax.set(xlabel="Iteration", ylabel="Penalised loss", ylim=(0, None))
    ax.locator_params("x", integer=True)
    if 1 < len(curves) <= _MOST_NAMED_CURVES:
        ax.legend(frameon=False)
    return ax
