import runpy
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import rasterio
from tensorly.datasets import load_indian_pines

from tests.samples import ROOT

EXAMPLES = ROOT / "examples"


def test_a_stac_search_becomes_a_map_in_the_right_place():
    runpy.run_path(str(EXAMPLES / "stac_classify.py"), run_name="__main__")
    with rasterio.open("stac-map.tif") as file:
        assert file.crs == "EPSG:32616"
        assert file.bounds == (500_000, 4_477_100, 502_900, 4_480_000)
        classes = file.read(1)
    truth, _ = load_indian_pines().ticks
    for code, in_truth in enumerate((2, 6, 11, 14), 1):
        assert np.mean(classes[truth == in_truth] == code) > 0.7


def test_the_notebook_shows_progress_a_map_and_its_accuracy(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(EXAMPLES / "geodataframe_to_map.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)

    bars = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *rest):
            bars.append("<progress" in str(message["content"].get("data")))
            return super().process_message(message, *rest)

    Client(notebook, timeout=300).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    pages = "".join(data.get("text/html", "") for data in shown)
    assert any(bars) and "<progress" not in pages
    assert any("image/png" in data for data in shown)
    assert "overall accuracy" in pages and "soybean" in pages
    assert Path("pines.tif").exists() and Path("pines.html").exists()
