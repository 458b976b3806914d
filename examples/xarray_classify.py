"""Classify an xarray cube from Python: python examples/xarray_classify.py"""

import numpy as np
import xarray as xr
from tensorly.datasets import load_indian_pines

import hsiscale

# Any DataArray with a band dimension and two spatial ones will do. From files it would be:
#     cube = hsiscale.open_cube("scene.tif")
#     labels = hsiscale.open_labels("plots.gpkg", like=cube, field="species")
data = load_indian_pines()
places = {"y": 4_479_990 - 20.0 * np.arange(145), "x": 500_010 + 20.0 * np.arange(145)}  # Nominal.
cube = xr.DataArray(
    data.tensor, places | {"wavelength": ("band", data.ticks[1])}, ("y", "x", "band")
)
labels = xr.DataArray(data.ticks[0], places, ("y", "x"))

train, test = hsiscale.split_random(labels, per_class=50)
cube = cube.rio.write_crs("EPSG:32616").chunk({"y": 64, "x": 64})
model = hsiscale.Rank1FNN(seed=0).fit(cube, train)

classes = model.predict(cube)  # Lazy: nothing is computed yet.
hsiscale.write_map(classes, "pines.tif", overwrite=True)
model.save("pines.npz", overwrite=True)

print(hsiscale.assess(classes, test))
print("Ten distinct bands that matter:", model.explain().select(10))
