"""Pictures and plots as URLs that hold them, so that a page needs no other file."""

import base64
import io
import warnings
from collections.abc import Callable

import matplotlib.image
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, to_hex
from matplotlib.figure import Figure


def picture_url(rgba: np.ndarray) -> str:
    return data_url(lambda file: matplotlib.image.imsave(file, rgba.clip(0, 1), format="png"))


def css_gradient(colours: Colormap) -> str:
    return ", ".join(map(to_hex, colours(np.linspace(0, 1, 9))))


def plot_url(draw: Callable[[Axes], object]) -> str:
    figure = Figure(figsize=(4.4, 3.2), dpi=170, layout="constrained")
    ax = figure.subplots()
    draw(ax)
    ax.spines[["top", "right"]].set_visible(False)
    return data_url(lambda file: figure.savefig(file, format="png"))


def data_url(save: Callable[[io.BytesIO], None]) -> str:
    """Return the PNG that `save` writes, as a URL that holds it."""
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        save(file)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
