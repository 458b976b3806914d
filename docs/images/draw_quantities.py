"""Draw the page on quantities' picture. Run it in the folder of that page's example."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import rasterio

import hsiscale

names = [path.name for path in sorted(Path("others").glob("*.tif"))[:4]]
figure, axes = plt.subplots(4, 4, figsize=(7.6, 6.6), dpi=100, layout="constrained")
layers = {"height": ("Mapped", 25), "others": ("LiDAR", 25), "sd": ("Standard\ndeviation", 10)}
for name, ax in zip(names, axes[0], strict=True):
    pixels = hsiscale.open_cube(f"HSI/{name}")[[52, 34, 16]].transpose("y", "x", "band").values
    ax.imshow((pixels / np.percentile(pixels, 99)).clip(0, 1) ** 0.7)
axes[0, 0].set_ylabel("The scene")
for (folder, (title, most)), row in zip(layers.items(), axes[1:], strict=True):
    for name, ax in zip(names, row, strict=True):
        colours = "magma" if folder == "sd" else "viridis"
        image = ax.imshow(rasterio.open(f"{folder}/{name}").read(1), colours, vmin=0, vmax=most)
    row[0].set_ylabel(title)
    figure.colorbar(image, ax=row, label="m", aspect=10)
plt.setp(axes, xticks=[], yticks=[])
figure.savefig(Path(__file__).with_name("neon-heights.jpg"), pil_kwargs={"quality": 88})
