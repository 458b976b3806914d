"""Tree species by crown, where most species have only a few crowns.

    python -m benchmarks.species FOLDER --draws 8

FOLDER has NEON's plots in HSI/ and CHM/, and crowns.gpkg with the field `taxon`.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import rasterio
import shapely
from sklearn.model_selection import StratifiedGroupKFold

import hsiscale
from benchmarks.cases import score_all

_FIRST_SEED = 200  # The defaults were chosen on lower ones.


def score(draw: tuple[Path, int]) -> tuple[float, float]:
    """Return the accuracy, and the mean recall of the species that grow in several plots."""
    folder, seed = draw
    crowns = geopandas.read_file(folder / "crowns.gpkg")
    crowns = crowns[crowns["taxon"].fillna("") != ""].reset_index(drop=True)
    footprints = []
    for path in sorted(folder.glob("HSI/*.tif")):
        with rasterio.open(path) as plot:
            footprints.append(shapely.box(*plot.bounds))
    plots = pd.Series(shapely.STRtree(footprints).nearest(crowns.centroid))
    found = pd.Series("", crowns.index)
    folds = StratifiedGroupKFold(3, shuffle=True, random_state=seed)
    for kept, held in folds.split(crowns, crowns["taxon"], plots):
        with tempfile.TemporaryDirectory() as scratch:
            labels, classes = Path(scratch, "kept.gpkg"), Path(scratch, "map.tif")
            crowns.iloc[kept].to_file(labels)
            scenes = [folder / "HSI/*.tif", folder / "CHM/*.tif"]
            arguments = ["classify", *scenes, "--labels", labels, "--field", "taxon", "-o", classes]
            subprocess.run(
                [sys.executable, "-m", "hsiscale", *arguments], check=True, capture_output=True
            )
            found.iloc[held] = hsiscale.zonal(classes, crowns.iloc[held])["map_class"].to_numpy()
    right = found == crowns["taxon"]
    is_testable = plots.groupby(crowns["taxon"]).nunique() > 1
    return 100 * right.mean(), 100 * right.groupby(crowns["taxon"]).mean()[is_testable].mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=8)
    arguments = parser.parse_args()
    draws = [(arguments.folder, _FIRST_SEED + number) for number in range(arguments.draws)]
    overall, recall = np.mean(score_all(score, {"crowns": draws})["crowns"], axis=0)
    print(f"Overall accuracy {overall:.1f}; mean recall {recall:.1f}")


if __name__ == "__main__":
    main()
