"""Scenes from xarray, and their grids and bands in xarray's terms."""
