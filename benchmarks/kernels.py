"""Prediction and gradients in memory, on one thread."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask
import numpy as np
import torch
from threadpoolctl import threadpool_limits

import hsiscale
from benchmarks import networks, scenes
from benchmarks.measuring import best_times, row
from hsiscale.kernels.coverage import cover
from hsiscale.kernels.gradient import Shard, loss_and_gradient
from hsiscale.model.file import model_bytes, open_model
from hsiscale.model.trained import Model

SIDE, TILES = 512, (32, 64, 128, 256)


def compare(work: str, times: dict, ours: str, peer: str, pixels: int) -> None:
    """`times` has keys of (name, setting), and the peer gets its best setting."""
    theirs, setting = min((time, key[1]) for key, time in times.items() if key[0] == peer)
    rates = (f"{pixels / seconds / 1e6:.2f} Mpx/s" for seconds in (times[ours, ""], theirs))
    row(work, f"{peer}, {setting}", *rates, f"{theirs / times[ours, '']:.2f}×")


def prediction(folder: Path) -> None:
    cube = scenes.in_memory(SIDE)
    paths = {preset: scenes.model_file(folder, preset) for preset in ("paper", "auto")}
    paths["plain"] = folder / "unsmoothed.npz"
    paths["plain"].write_bytes(model_bytes(replace(open_model(paths["auto"]), smoothing=0)))

    def ours(model: hsiscale.Rank1FNN) -> np.ndarray:
        with dask.config.set(scheduler="sync"):
            return model.predict(cube).values

    def peer(name: str, build: Callable, which: str) -> dict:
        model = open_model(paths[which])
        halo, run = model.weights.window // 2, build(model)
        padded = np.pad(cube.values, ((0, 0), (halo, halo), (halo, halo)), "edge")
        if (networks.tiled(run, padded, halo, 64) + 1 != runs[which, ""]()).mean() > 1e-3:
            raise RuntimeError("the peer does not compute the same map")
        return {
            (name, f"{t}-pixel tiles"): partial(networks.tiled, run, padded, halo, t) for t in TILES
        }

    runs = {(name, ""): partial(ours, hsiscale.load_model(path)) for name, path in paths.items()}
    bare, onnx, plain = (
        "the bare float32 200 × 75 product",
        "ONNX Runtime",
        "that network in ONNX Runtime",
    )
    runs |= _bare(bare, cube.values) | peer(onnx, networks.in_onnx, "paper")
    runs |= peer("PyTorch", networks.in_torch, "paper") | peer(plain, networks.in_onnx, "plain")
    with threadpool_limits(1):
        times = best_times(runs, 5)
    compare("Prediction in memory, the paper's network", times, "paper", bare, SIDE**2)
    compare("The same", times, "paper", onnx, SIDE**2)
    compare("The same", times, "paper", "PyTorch", SIDE**2)
    compare("The default model", times, "auto", bare, SIDE**2)
    compare("The default model, unsmoothed", times, "plain", plain, SIDE**2)
    compare("The same, with smoothing on our side only", times, "auto", plain, SIDE**2)


def _bare(name: str, pixels: np.ndarray) -> dict:
    flat, weights = pixels.reshape(len(pixels), -1).astype(np.float32), np.ones((75, 200), "f4")
    turned, across = np.ascontiguousarray(flat.T), np.ascontiguousarray(weights.T)

    def by_pixels(out: np.ndarray) -> None:
        for start in range(0, len(turned), len(out)):
            np.matmul(turned[start : start + len(out)], across, out=out)

    return {
        (name, "by bands"): partial(np.matmul, weights, flat, np.empty((75, len(turned)), "f4")),
        (name, "by pixels"): partial(by_pixels, np.empty((len(turned), 75), "f4")),
        (name, "in blocks"): partial(by_pixels, np.empty((1024, 75), "f4")),
    }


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
    plain = replace(whitening, mean=0 * whitening.mean, spread=np.ones(200))
    steps = {
        tile: partial(_autograd(replace(model, whitening=plain)), blocks(tile)) for tile in TILES
    }
    if abs(steps[64]() / loss - 1) > 1e-4:
        raise RuntimeError("the peer does not compute the same loss")
    runs = {("PyTorch autograd", f"{tile}-pixel tiles"): step for tile, step in steps.items()}
    runs["ours", ""] = lambda: sum(loss_and_gradient(shard, net)[1] for shard in shards)
    times = best_times(runs, 6)
    compare("Loss and gradient, dense labels", times, "ours", "PyTorch autograd", side**2)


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
