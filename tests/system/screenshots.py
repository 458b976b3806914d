"""Retakes the tutorial's pictures, and prints the log that it quotes.

python -m tests.system.screenshots
"""

import tempfile
from pathlib import Path

from PIL import Image

from tests.samples import ROOT, run
from tests.system.qgis_desktop import run_in_qgis


def main():
    images = ROOT / "docs/images"
    images.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        run("qgis-plugin -o", home / "hsiscale.zip")
        run_in_qgis(Path(__file__).with_name("qgis_tutorial.py"), home, {})
        for path in home.glob("qgis-*.png"):
            with Image.open(path) as image:
                small = image.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
                small.save(images / path.name, optimize=True)
        print((home / "log.txt").read_text())


if __name__ == "__main__":
    main()
