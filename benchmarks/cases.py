"""Cases for the accuracy benchmarks: folders with scene.tif, train.tif and test.tif."""

import argparse
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import dask
import numpy as np
import xarray as xr

import hsiscale

Score = TypeVar("Score")


@dataclass(frozen=True)
class Case:
    """Labels are (y, x) codes, with 0 for none."""

    cube: xr.DataArray
    train: np.ndarray
    test: np.ndarray

    @property
    def references(self) -> np.ndarray:
        return self.train + self.test

    @property
    def valid(self) -> np.ndarray:
        return np.isfinite(self.cube.values).all(axis=0)

    def masked_to_references(self) -> "Case":
        return Case(self.cube.where(self.references > 0), self.train, self.test)


@dataclass(frozen=True)
class Draw:
    """A case's folder. With a `seed`, its labels are drawn again at `per_class` pixels a class."""

    folder: Path
    per_class: int = 0
    seed: int = 0

    def load(self) -> Case:
        cube, train, test = (
            hsiscale.open_cube(self.folder / f"{part}.tif").compute()
            for part in ("scene", "train", "test")
        )
        if not self.seed:
            return Case(cube, train.values[0], test.values[0])
        everything = xr.DataArray((train + test).values[0], dims=("y", "x"))
        parts = hsiscale.split_random(everything, self.per_class, seed=self.seed)
        return Case(cube, parts[0].values, parts[1].values)


def parse_arguments(description: str | None, draws: int) -> dict[str, list[Draw]]:
    """Return the draws of each case on the command line.

    NAME.a, NAME.b and so on are draws of one case. NAME-N, such as pines-50, is drawn again at N
    pixels a class.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="all by default")
    parser.add_argument("--draws", type=int, default=draws, help="of each NAME-N")
    arguments = parser.parse_args()
    cases = defaultdict(list)
    for scene in sorted(arguments.folder.glob("*/scene.tif")):
        name = scene.parent.name.partition(".")[0]
        if arguments.cases and name not in arguments.cases:
            continue
        if per_class := re.search(r"-(\d+)$", name):
            cases[name] += [
                Draw(scene.parent, int(per_class[1]), n) for n in range(arguments.draws)
            ]
        else:
            cases[name].append(Draw(scene.parent))
    return cases


def _quiet_and_serial() -> None:
    warnings.simplefilter("ignore", hsiscale.HsiscaleWarning)
    dask.config.set(scheduler="sync")


def score_all(
    score: Callable[[Draw], Score], cases: dict[str, Sequence[Draw]]
) -> dict[str, list[Score]]:
    """Score each draw, with a process for each core."""
    with ProcessPoolExecutor(initializer=_quiet_and_serial) as pool:
        futures = {name: [pool.submit(score, d) for d in draws] for name, draws in cases.items()}
        return {name: [future.result() for future in own] for name, own in futures.items()}
