"""The kinds of map. Each is one `Target`, and the rest of the package asks that what to do."""

from hsiscale.errors import SceneError
from hsiscale.scenes.scene import Scene
from hsiscale.targets.base import Assessed, Target
from hsiscale.targets.classes import Classes
from hsiscale.targets.fractions import Fractions

__all__ = ["TARGETS", "Assessed", "Target", "target_of_map"]

TARGETS: dict[str, Target] = {target.name: target for target in (Classes(), Fractions())}


def target_of_map(raster: Scene) -> Target:
    if raster.holds not in TARGETS:
        raise SceneError(
            f"{raster.name} seems to hold a measured quantity, which only `hsiscale zonal` takes. "
            "If it holds classes or fractions, say so with --holds."
        )
    return TARGETS[raster.holds]
