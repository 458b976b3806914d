"""Training, from start to finish."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from threadpoolctl import threadpool_limits

from hsiscale.labels.pixels import Labels
from hsiscale.model.trained import Model
from hsiscale.scenes.scene import Scene
from hsiscale.storage.journal import Journal
from hsiscale.training.compaction import compacted
from hsiscale.training.fitting import fit_weights
from hsiscale.training.planning import Plan, make_plan
from hsiscale.training.screening import on_data, require_classes
from hsiscale.training.settings import Settings
from hsiscale.training.statistics import band_statistics
from hsiscale.training.whitening import Space, normalised, whitened
from hsiscale.version import __version__

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Problem:
    """A scene with its usable bands and labels. No class has been looked at yet."""

    scene: Scene
    labels: Labels
    settings: Settings
    bands: tuple[int, ...]
    space: Space


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Jobs supply the threads, and results must not depend on how many cores there are."""
    with threadpool_limits(1, "blas"):
        yield


@_one_blas_thread()
def prepare_training(scene: Scene, labels: Labels, settings: Settings) -> Problem:
    require_classes(labels)
    settings = settings.completed()
    bands, statistics = band_statistics(scene, labels, settings.bands)
    plain = settings.preset == "paper" and settings.whitening == "none"
    space = normalised(statistics) if plain else whitened(statistics)
    return Problem(scene, on_data(scene, labels, bands), settings, bands, space)


@_one_blas_thread()
def choose(problem: Problem, labels: Labels) -> Plan:
    return make_plan(problem.scene, labels, problem.bands, problem.space, problem.settings)


@_one_blas_thread()
def fit(scene: Scene, labels: Labels, plan: Plan, journal: Journal | None = None) -> Model:
    weights, losses = fit_weights(scene, labels, plan, journal)
    record = {
        "version": __version__,
        "settings": plan.settings.to_json(),
        "chosen": str(plan),
        "labels": {"pixels": labels.counts.tolist(), **labels.notes},
        "loss": losses,
    }
    model = replace(plan.model(scene, labels, weights), record=record)
    automatic = plan.settings.preset == "auto" and model.kind == "fnn"
    return compacted(model, prune=plan.settings.hidden is None) if automatic else model


def train(problem: Problem, journal: Journal | None = None) -> Model:
    plan = choose(problem, problem.labels)
    log.info(f"{'Chose' if plan.settings.preset == 'auto' else 'Using'} {plan}.")
    return fit(problem.scene, problem.labels, plan, journal)
