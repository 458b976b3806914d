"""Files of named arrays: HDF5, and netCDF and Zarr, which share its groups."""
