"""Prediction and gradients in memory, on one thread."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import dask
import numpy as np
import torch
from threadpoolctl import threadpool_limits

import hsiscale
from benchmarks import networks, scenes
from benchmarks.measuring import best_time, row
from hsiscale.io.models import open_model, save_model
from hsiscale.kernels.coverage import cover
from hsiscale.kernels.gradient import Shard, loss_and_gradient
from hsiscale.model.trained import Model

SIDE, TILES = 1024, (32, 64, 128, 256)


def compare(work: str, peer: str, ours: float, theirs: float, pixels: int, target: str) -> None:
    rates = (f"{pixels / seconds / 1e6:.2f} Mpx/s" for seconds in (ours, theirs))
    row(work, peer, *rates, f"{theirs / ours:.2f}×", target)


def prediction(folder: Path) -> None:
    cube = scenes.in_memory(SIDE)
    paper, auto = (scenes.model_file(folder, preset) for preset in ("paper", "auto"))
    plain = folder / "unsmoothed.npz"
    save_model(replace(open_model(auto), smoothing=0), str(plain))

    def ours(path: Path) -> tuple[float, np.ndarray]:
        model = hsiscale.load_model(path)
        with dask.config.set(scheduler="sync"):
            seconds = best_time(lambda: model.predict(cube).values)
            return seconds, np.searchsorted(model.classes_, model.predict(cube).values)

    def peer(build: object, path: Path, expected: np.ndarray) -> tuple[float, int]:
        model = open_model(path)
        halo, run = model.weights.window // 2, build(model)
        padded = np.pad(cube.values, ((0, 0), (halo, halo), (halo, halo)), "edge")
        if (networks.tiled(run, padded, halo, 64) != expected).mean() > 1e-3:
            raise RuntimeError("the peer does not compute the same map")
        return min((best_time(partial(networks.tiled, run, padded, halo, t), 2), t) for t in TILES)

    seconds, classes = ours(paper)
    work = "Prediction in memory, the paper's network"
    compare(work, "the bare float32 200 × 75 product", seconds, _bare(cube.values), SIDE**2, "0.9×")
    for name, build, target in (
        ("ONNX Runtime", networks.in_onnx, "1.6×"),
        ("PyTorch", networks.in_torch, "1.9×"),
    ):
        theirs, tile = peer(build, paper, classes)
        compare("The same", f"{name}, {tile}-pixel tiles", seconds, theirs, SIDE**2, target)
    seconds, classes = ours(plain)
    theirs, tile = peer(networks.in_onnx, plain, classes)
    name = f"ONNX Runtime, {tile}-pixel tiles"
    compare("The default model's network", name, seconds, theirs, SIDE**2, "1.5×")
    compare(
        "The same, with our smoothing too", "the same, without", ours(auto)[0], theirs, SIDE**2, ""
    )


def _bare(pixels: np.ndarray) -> float:
    """The better of the two layouts, whole or in blocks that stay in cache."""
    flat, weights = pixels.reshape(len(pixels), -1).astype(np.float32), np.ones((75, 200), "f4")
    turned, across, times = np.ascontiguousarray(flat.T), np.ascontiguousarray(weights.T), []

    def by_pixels(out: np.ndarray) -> None:
        for start in range(0, len(turned), len(out)):
            np.matmul(turned[start : start + len(out)], across, out=out)

    with threadpool_limits(1):
        times.append(
            best_time(partial(np.matmul, weights, flat, np.empty((75, len(turned)), "f4")))
        )
        times += [
            best_time(partial(by_pixels, np.empty((n, 75), "f4"))) for n in (1024, len(turned))
        ]
    return min(times)


def gradient(folder: Path) -> None:
    """Every pixel labelled. Both sides start from the same normalised float32 pixels."""
    model, side = open_model(scenes.model_file(folder, "paper")), 256
    whitening = model.whitening
    spectra = scenes.in_memory(side + 4).values.transpose(1, 2, 0)
    features = ((spectra - whitening.mean) / whitening.spread).astype(np.float32)
    classes = np.random.default_rng(0).integers(0, 16, (side, side))

    def blocks(tile: int) -> list[tuple[np.ndarray, np.ndarray]]:
        corners = [(y * tile, x * tile) for y, x in np.ndindex(side // tile, side // tile)]
        return [
            (
                features[y : y + tile + 4, x : x + tile + 4].copy(),
                classes[y : y + tile, x : x + tile].copy(),
            )
            for y, x in corners
        ]

    _, down, across = cover(np.ones((68, 68), bool), *(np.indices((64, 64)).reshape(2, -1) + 2), 5)
    shards = [
        Shard(
            x.reshape(-1, 200),
            down.astype("u2"),
            across.astype("u2"),
            y.ravel().astype("i2"),
            np.ones(y.size, "f4"),
        )
        for x, y in blocks(64)
    ]
    net = model.weights.layers(model.activation)
    loss = sum(loss_and_gradient(shard, net)[0] for shard in shards)
    ours = best_time(lambda: sum(loss_and_gradient(shard, net)[1] for shard in shards))
    plain = replace(whitening, mean=0 * whitening.mean, spread=np.ones(200))
    steps = {
        tile: partial(_autograd(replace(model, whitening=plain)), blocks(tile)) for tile in TILES
    }
    if abs(steps[64]() / loss - 1) > 1e-4:
        raise RuntimeError("the peer does not compute the same loss")
    theirs, tile = min((best_time(step), tile) for tile, step in steps.items())
    name = f"PyTorch autograd, {tile}-pixel tiles"
    compare("Loss and gradient, dense labels", name, ours, theirs, side**2, "2×")


def _autograd(model: Model) -> object:
    layers = networks.torch_layers(model)
    layers[0] = (layers[0][0], None, 1)
    for weight, bias, _ in layers:
        for tensor in (weight, bias) if bias is not None else (weight,):
            tensor.requires_grad_()

    def step(blocks: list[tuple[np.ndarray, np.ndarray]]) -> float:
        total = 0.0
        for x, y in blocks:
            logits = networks.torch_logits(
                layers, model.activation, torch.from_numpy(x).permute(2, 0, 1)[None]
            )
            flat = logits[0].permute(1, 2, 0).reshape(y.size, -1)
            loss = torch.nn.functional.cross_entropy(
                flat, torch.from_numpy(y).ravel(), reduction="sum"
            )
            loss.backward()
            total += loss.item()
        return total

    return step
