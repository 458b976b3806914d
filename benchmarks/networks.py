"""The same model as separable convolutions in PyTorch and ONNX Runtime, each on one thread."""

from collections.abc import Callable

import numpy as np
import onnxruntime
import torch
from onnx import TensorProto, helper, numpy_helper
from torch.nn import functional

from hsiscale.model.trained import Model

Runner = Callable[[np.ndarray], np.ndarray]  # (bands, y, x) int16 to class indices, less the halo
torch.set_num_threads(1)


def convolutions(model: Model) -> list[tuple[np.ndarray, np.ndarray | None, int]]:
    """Each layer's weight, bias and groups. Centring folds into a bias, and whitening stays a
    layer of its own where that is less work."""
    weights, projection = model.weights, model.whitening.projection
    spectral, (bands, depth), units = weights.spectral[:, 0], projection.shape, len(weights.bias)
    cheaper = depth * (bands + units) < bands * units
    products = [projection, spectral] if cheaper else [projection @ spectral]
    shift = -model.whitening.mean[0] @ products[0]
    layers = [(p.T[:, :, None, None], None if i else shift, 1) for i, p in enumerate(products)]
    layers += [
        (weights.down[:, 0].T[:, None, :, None], None, units),
        (weights.across[:, 0].T[:, None, None, :], weights.bias, units),
        (weights.output.T[:, :, None, None], weights.output_bias, 1),
    ]
    return [
        (np.array(w, np.float32, order="C"), None if b is None else b.astype(np.float32), groups)
        for w, b, groups in layers
    ]


def torch_layers(model: Model) -> list[tuple[torch.Tensor, torch.Tensor | None, int]]:
    return [
        (torch.from_numpy(w).to(memory_format=torch.channels_last),
         None if b is None else torch.from_numpy(b), groups)
        for w, b, groups in convolutions(model)
    ]  # fmt: skip


def torch_logits(layers: list, activation: str, x: torch.Tensor) -> torch.Tensor:
    for weight, bias, groups in layers[:-1]:
        x = functional.conv2d(x, weight, bias, groups=groups)
    return functional.conv2d(getattr(torch, activation)(x), *layers[-1][:2])


def in_torch(model: Model) -> Runner:
    layers = torch_layers(model)

    @torch.inference_mode()
    def run(pixels: np.ndarray) -> np.ndarray:
        x = torch.from_numpy(pixels)[None].to(torch.float32, memory_format=torch.channels_last)
        return torch_logits(layers, model.activation, x)[0].permute(1, 2, 0).numpy().argmax(2)

    return run


def in_onnx(model: Model) -> Runner:
    nodes = [helper.make_node("Cast", ["pixels"], ["x0"], to=TensorProto.FLOAT)]
    constants, layers = [], convolutions(model)
    for i, (weight, bias, groups) in enumerate(layers):
        source = f"x{i}"
        if i == len(layers) - 1:
            nodes.append(helper.make_node(model.activation.title(), [source], [source := "hidden"]))
        named = {f"w{i}": weight} | ({} if bias is None else {f"b{i}": bias})
        constants += [numpy_helper.from_array(value, name) for name, value in named.items()]
        nodes.append(helper.make_node("Conv", [source, *named], [f"x{i + 1}"], group=groups))
    nodes.append(helper.make_node("ArgMax", [f"x{len(layers)}"], ["classes"], axis=1, keepdims=0))
    shape = [1, len(model.used), "y", "x"]
    inputs = [helper.make_tensor_value_info("pixels", TensorProto.INT16, shape)]
    outputs = [helper.make_tensor_value_info("classes", TensorProto.INT64, None)]
    graph = helper.make_graph(nodes, "rank1", inputs, outputs, constants)
    document = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(document.SerializeToString(), options)
    return lambda pixels: session.run(None, {"pixels": np.ascontiguousarray(pixels)[None]})[0][0]


def tiled(run: Runner, padded: np.ndarray, halo: int, tile: int) -> np.ndarray:
    """`padded` already has its halo, which costs the peer nothing."""
    side = padded.shape[1] - 2 * halo
    out = np.empty((side, side), np.uint8)
    for top, left in np.ndindex(side // tile, side // tile):
        y, x, size = top * tile, left * tile, tile + 2 * halo
        out[y : y + tile, x : x + tile] = run(padded[:, y : y + size, x : x + size])
    return out
