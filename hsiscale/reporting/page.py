"""One self-contained HTML page about a map, an assessment or a model."""

import importlib.metadata
import os
import platform
import re
from collections.abc import Sequence
from functools import cache

import jinja2

from hsiscale import plots
from hsiscale.assessment.explanation import explain
from hsiscale.bands import format_band_numbers
from hsiscale.model.trained import Model
from hsiscale.reporting.content import ReportContent, Variables
from hsiscale.reporting.sections import data_url, plot_url
from hsiscale.version import __version__
from hsiscale.wording import figure

_MOST_PAIRS_PLOTTED = 24
_START_OF_A_WORD = r"""(?<![^\s'"=(])(?![/\\]\s)\S"""
_SEPARATOR = re.compile(r"[/\\]")
_LIBRARIES = ("numpy", "numba", "scipy", "dask", "xarray", "rasterio")


def render_page(content: ReportContent, sections: Variables) -> bytes:
    """`sections` are those of the map and its accuracy, which depend on the kind of map."""
    versions = [f"hsiscale {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES]
    facts = {"Command": without_folders(content.command)} if content.command else {}
    facts["Versions"] = ", ".join(versions)
    page = _template("page").render(
        content=content,
        run=facts,
        **sections,
        **_spectra_section(content),
        **_model_section(content.model),
    )
    return page.encode(errors="replace")


def notebook_view(model: Model | None = None, accuracy: Variables | None = None) -> str:
    """Return the page's sections on a model or an accuracy, as HTML for a notebook's cell."""
    return _template("notebook").render(**accuracy or {}, **_model_section(model))


@cache
def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("hsiscale.reporting")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["percent"] = _percent
    environment.filters["number"] = figure
    environment.filters["without_folders"] = without_folders
    return environment.get_template(f"{name}.html")


def without_folders(text: str) -> str:
    """Return the text with only the last name of each path or URL. A report is handed on."""
    text = re.sub(r"\w+://[^\s'\"]*/", "", text)
    for word in reversed(list(re.finditer(_START_OF_A_WORD, text))):
        end = start = word.start()
        for separator in _SEPARATOR.finditer(text, start):
            is_last_name = not text[separator.end() :][:1].strip(" '\"")
            if is_last_name or not os.path.isdir(os.path.expanduser(text[start : separator.end()])):
                break
            end = separator.end()
        text = text[:start] + text[end:]
    return text


def _percent(value: float | None, decimals: int = 1) -> str:
    return "–" if value is None else f"{value:.{decimals}%}"


def _spectra_section(content: ReportContent) -> Variables:
    """`pair_plots` has one for each of the first few confused pairs."""
    if content.spectra is None:
        return {}
    legend, wavelengths = content.spectra.labels.legend, content.spectra.wavelengths
    spreads = content.spectra.spreads()
    pairs = getattr(content.assessment, "confused_pairs", [])

    if not {name for pair in pairs for name in pair["classes"]} <= set(legend.names):
        pairs = []  # The assessment is of another model.

    def pair_plot(names: Sequence[str]) -> str:
        two = spreads[[legend.names.index(name) for name in names]]
        return plot_url(lambda ax: plots.pair_of_spectra(ax, wavelengths, two, names))

    drawn = plots.spectra_figure(wavelengths, spreads, legend)
    return {
        "spectra_plot": data_url(lambda file: drawn.savefig(file, format="png")),
        "pair_plots": [pair_plot(pair["classes"]) for pair in pairs[:_MOST_PAIRS_PLOTTED]],
    }


def _model_section(model: Model | None) -> Variables:
    if model is None:
        return {}
    explanation = explain(model)
    described = model.describe()
    settings = described.get("settings", {})
    losses = model.record.get("loss", [])
    chosen, _, recipes = described.get("chosen", "").partition("; ")
    summary = "{kind}, {units} {activation} units of rank {rank}, id {id}".format_map(described)
    return {
        "recipes": recipes.split(" | ") if recipes else [],
        "explanation": explanation,
        "plots": {
            "Importance of the bands": plot_url(lambda ax: plots.bands(ax, explanation.bands)),
            "Spatial factors": plot_url(lambda ax: plots.spatial(ax, explanation.spatial)),
            "Loss in training": plot_url(lambda ax: plots.loss(ax, losses)),
        },
        "model": {
            "Model": summary,
            "Chosen": chosen,
            "Settings": ", ".join(f"{name} {value}" for name, value in settings.items()),
            "Bands": f"{format_band_numbers(model.used)} of {len(model.bands)}",
        },
    }
