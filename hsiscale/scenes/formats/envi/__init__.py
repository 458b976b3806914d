"""ENVI's header, which describes a raw image (`envi_image`) or annotates one of GDAL's."""
