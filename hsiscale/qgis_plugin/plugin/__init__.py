"""A Processing provider that runs hsiscale as a separate program.

This package runs in QGIS's own Python, which may be as old as 3.7. It imports nothing of hsiscale,
whose wheels bring a GDAL and a PROJ that would crash QGIS. Enums are written with their scope, and
Qt comes from `qgis.PyQt`, so that the same code serves QGIS 3.22 and QGIS 4.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qgis.gui import QgisInterface

    from .provider import Plugin


def classFactory(iface: QgisInterface | None) -> Plugin:
    """Return the plugin. QGIS calls this by name."""
    from .provider import Plugin

    return Plugin()
