"""Retakes the manual's pictures of the panel, from the walk that its tests take.

HSISCALE_TEST_DATA=... python -m tests.system.screenshots
"""

import tempfile
from pathlib import Path

import pytest
from PIL import Image

from tests.samples import ROOT

PICTURES = {"9-suspect": "panel", "6-asked": "asking", "15-checked": "checked"}


def main():
    with tempfile.TemporaryDirectory() as folder:
        pytest.main([str(Path(__file__).with_name("test_qgis_panel.py")), "--basetemp", folder])
        for taken, name in PICTURES.items():
            with Image.open(Path(folder, "panel0", f"qgis-{taken}.png")) as image:
                image.convert("RGB").save(ROOT / f"docs/images/qgis-{name}.jpg", quality=88)


if __name__ == "__main__":
    main()
