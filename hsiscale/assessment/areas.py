"""Areas on the ground, and their estimates from a stratified sample (Olofsson et al., 2014)."""

from typing import Any

import numpy as np

from hsiscale.assessment.metrics import ratio
from hsiscale.errors import SceneError
from hsiscale.grid import Grid, Window, apply_transform

_Z = 1.96
_TRUE_SCALE = 0.01  # A projection that distorts areas by less is taken at its word.


def pixel_hectares(grid: Grid, window: Window) -> Any:
    """One number where the grid's units are true to the ground, or else one for each pixel."""
    import pyproj

    if not grid.crs or not grid.georeferenced:
        raise SceneError("The map has no CRS, so its areas are unknown. Leave out --design.")
    crs = pyproj.CRS.from_wkt(grid.crs)
    nominal = abs(grid.transform.determinant) * crs.axis_info[0].unit_conversion_factor ** 2 / 1e4
    if crs.geodetic_crs is None:
        return nominal
    to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    ellipsoid = crs.get_geod()

    def measured(part: Window, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, cols = (
            np.unique(np.linspace(a, b - 1, steps).round()) for a, b in (part[:2], part[2:])
        )
        x, y = np.array([0, 1, 1, 0]), np.array([0, 0, 1, 1])
        outlines = (
            to_degrees.transform(*apply_transform(grid.transform, col + x, row + y))
            for row in rows
            for col in cols
        )
        areas = [abs(ellipsoid.polygon_area_perimeter(*outline)[0]) / 1e4 for outline in outlines]  # type: ignore[union-attr]
        return rows, cols, np.reshape(areas, (len(rows), len(cols)))

    if crs.is_projected and (np.abs(measured(grid.window, 3)[2] / nominal - 1) < _TRUE_SCALE).all():
        return nominal
    rows, cols, areas = measured(window, 33)
    across = np.array([np.interp(np.arange(*window[2:]), cols, line) for line in areas])
    return np.array([np.interp(np.arange(*window[:2]), rows, line) for line in across.T]).T


def stratified(
    matrix: np.ndarray, hectares: np.ndarray
) -> tuple[np.ndarray, float, dict[str, Any]]:
    """From sample counts (reference × map) and each map class's area: the matrix in shares of the
    area, the half-width of overall accuracy's 95% interval, and columns for the classes."""
    counts, total = matrix.sum(0), hectares.sum()
    weights, within = hectares / total, matrix / np.maximum(counts, 1)
    shares = within * weights
    # Each stratum's term in the variance of each cell: equations 5 to 7 and 10 of the paper.
    variances = weights**2 * within * (1 - within) / np.maximum(counts - 1, 1)
    own, truly = np.diag(variances), shares.sum(1)
    producers = ratio(np.diag(shares), truly)
    omitted = (1 - producers) ** 2 * own + producers**2 * (variances.sum(1) - own)
    columns = {
        "mapped_area_ha": hectares,
        "area_ha": total * truly,
        "area_ha_ci95": _Z * total * np.sqrt(variances.sum(1)),
        "users_accuracy_ci95": _Z * ratio(np.sqrt(own), weights),
        "producers_accuracy_ci95": _Z * ratio(np.sqrt(omitted), truly),
    }
    return shares, _Z * float(np.sqrt(own.sum())), columns
