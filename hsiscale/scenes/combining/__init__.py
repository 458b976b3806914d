"""Several files or grids as one scene."""
