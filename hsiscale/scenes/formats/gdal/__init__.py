"""Whatever GDAL reads. `dataset` opens it."""
