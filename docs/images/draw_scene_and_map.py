"""Draw the README's picture: python draw_scene_and_map.py MAP.tif RED.tif GREEN.tif BLUE.tif"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import hsiscale

map_path, *band_paths = sys.argv[1:]
cube = hsiscale.open_cube(band_paths)
pixels = cube.where(cube != cube.rio.nodata).transpose("y", "x", "band").values
low, high = np.nanpercentile(pixels, (0.5, 98), axis=(0, 1))
colours = np.nan_to_num((pixels - low) / (high - low), nan=1).clip(0, 1) ** 0.65

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.05), dpi=100, layout="constrained")
left.imshow(colours)
hsiscale.plot_map(map_path, right)
left.set_axis_off()
right.set_axis_off()
picture = Path(__file__).with_name("north-carolina.jpg")
figure.savefig(picture, pil_kwargs={"quality": 88, "subsampling": 0})
