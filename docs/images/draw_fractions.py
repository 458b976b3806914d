"""Draw the page on fractions' picture: python draw_fractions.py SCENE FRACTIONS.tif SURVEY FIELD"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import hsiscale

scene_path, map_path, survey_path, field = sys.argv[1:]
cube = hsiscale.open_cube(scene_path)
bands = [int(abs(cube.wavelength - nm).argmin("band")) for nm in (640, 550, 460)]
pixels = cube[bands].transpose("y", "x", "band").values
low, high = np.percentile(pixels, (1, 98), axis=(0, 1))

figure, axes = plt.subplots(
    1, 3, figsize=(11, 3.7), dpi=100, layout="constrained", width_ratios=(3, 3, 4)
)
axes[0].imshow(((pixels - low) / (high - low)).clip(0, 1) ** 0.7)
hsiscale.plot_map(map_path, axes[1])
hsiscale.assess(map_path, survey_path, field).plot(axes[2])
for ax, title in zip(axes, ("The scene", "Its fractions", "Against the survey"), strict=True):
    ax.set_title(title)
for ax in axes[:2]:
    ax.set_axis_off()
figure.savefig(Path(__file__).with_name("berlin-fractions.jpg"), pil_kwargs={"quality": 90})
