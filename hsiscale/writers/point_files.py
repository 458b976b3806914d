"""Points, written as a GeoPackage."""

import warnings
from collections.abc import Mapping

import numpy as np

from hsiscale.grid import Grid, apply_transform
from hsiscale.storage.outputs import publish, workspace


def write_points(
    target: str, grid: Grid, rows: np.ndarray, cols: np.ndarray, fields: Mapping[str, np.ndarray]
) -> None:
    """Write points at the centres of pixels. The masked entries of a field are left empty."""
    import pyogrio.raw
    import shapely

    x, y = apply_transform(grid.transform, cols + 0.5, rows + 0.5)
    if not grid.georeferenced:  # QGIS draws a raster with no place below y = 0.
        y = -y
    with workspace(target) as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About a missing CRS.
        unfinished = folder / "points.gpkg"
        pyogrio.raw.write(
            str(unfinished),
            geometry=shapely.to_wkb(shapely.points(x, y)),
            fields=list(fields),
            field_data=[np.ma.getdata(values) for values in fields.values()],
            field_mask=[np.ma.getmaskarray(values) for values in fields.values()],
            layer="points",
            geometry_type="Point",
            crs=grid.crs if grid.georeferenced else None,
            dataset_options={"VERSION": "1.2"},  # Older GIS warn of later versions.
        )
        publish(unfinished, target)
