"""The kinds of map. Each is one `Target`, and the rest of the package asks that what to do."""

from hsiscale.scenes.scene import Scene
from hsiscale.targets.base import Assessed, Target
from hsiscale.targets.classes import Classes
from hsiscale.targets.values import Fractions, Quantities

__all__ = ["TARGETS", "Assessed", "Target", "target_of_map"]

TARGETS: dict[str, Target] = {
    target.name: target for target in (Classes(), Fractions(), Quantities())
}


def target_of_map(raster: Scene) -> Target:
    return TARGETS[str(raster.holds)]
