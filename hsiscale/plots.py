"""Plots on Matplotlib axes. Users' text is never parsed as mathematics."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE = "#2f6fb3"


def axes(given: Any) -> Any:
    if given is not None:
        return given
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _short(name: str) -> str:
    return name if len(name) <= 24 else name[:23] + "…"


def confusion(ax: "Axes", matrix: np.ndarray, class_names: list[str]) -> "Axes":
    names = [_short(name) for name in class_names]
    shares = matrix / np.maximum(matrix.sum(1, keepdims=True), 1)
    size = np.clip(180 / len(names), 5, 10)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    ticks, text = range(len(names)), {"parse_math": False, "fontsize": size}
    ax.set_xticks(ticks, names, rotation=45, ha="right", rotation_mode="anchor", **text)
    ax.set_yticks(ticks, names, **text)
    ax.set(xlabel="Map", ylabel="Reference")
    for row, col in np.argwhere(matrix) if len(names) <= 20 else ():
        colour = "white" if shares[row, col] > 0.6 else "black"
        ax.text(col, row, matrix[row, col], ha="center", va="center", color=colour, size=size * 0.8)
    return ax


def bands(ax: Any, ranked: list[dict[str, Any]]) -> Any:
    spectral = all(entry["wavelength"] for entry in ranked)
    places = [entry["wavelength" if spectral else "band"] for entry in ranked]
    heights = [entry["importance"] for entry in ranked]
    ax.vlines(places, 0, heights, color=_BLUE, linewidth=np.clip(200 / len(places), 0.6, 8))
    ax.plot(places[:5], heights[:5], "o", color="#f08a24", markersize=4)
    ax.set(xlabel="Wavelength (nm)" if spectral else "Band", ylabel="Importance", ylim=(0, 1.05))
    ax.locator_params("x", integer=True)
    return ax


def spatial(ax: Any, shares: np.ndarray) -> Any:
    edge = len(shares) / 2
    image = ax.imshow(shares, cmap="Blues", vmin=0, extent=(-edge, edge, edge, -edge))
    ax.figure.colorbar(image, ax=ax, label="Share of the weight")
    ax.set(xlabel="Columns from the centre", ylabel="Rows from the centre")
    ax.locator_params(integer=True, min_n_ticks=1)
    return ax


def loss(ax: Any, curves: list[list[float]]) -> Any:
    for number, curve in enumerate(curves, 1):
        ax.plot(range(1, len(curve) + 1), curve, label=f"Network {number}")
    ax.set(xlabel="Iteration", ylabel="Penalised loss", ylim=(0, None))
    ax.locator_params("x", integer=True)
    if len(curves) > 1:
        ax.legend(frameon=False)
    return ax
