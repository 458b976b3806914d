import ctypes
import math
import mmap
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from hsiscale.kernels.forward import Scores, forward
from hsiscale.kernels.front import Front, project
from hsiscale.kernels.packed_weights import skipping_filters
from hsiscale.kernels.raw_pixels import flattened, touch_pages
from hsiscale.kernels.simd import aligned, pad, padded
from tests import definition


def run(pixels, weights, activation, centre, nodata=np.nan):
    """The classes and probabilities that the kernel gives to all of the pixels."""
    shape = pixels.shape[1:]
    classes = len(weights.output_bias)
    canvas = Scores(
        classes=np.full(shape, -1, "i2"),
        scores=aligned(*shape, padded(classes)),
        guides=aligned(0, 0, 0),
    )
    bands = len(centre)
    front = Front(pad(centre, bands), pad(np.eye(bands), bands, padded(bands)).ravel())
    features = aligned(*shape, padded(bands))
    project(flattened(pixels, nodata), front, features)
    forward(features, skipping_filters(weights.layers(activation)), canvas)
    return canvas.classes, canvas.scores[..., :classes]


@given(
    shape=st.tuples(st.integers(1, 35), st.integers(1, 20), st.integers(1, 60)),
    window=st.sampled_from([1, 3, 5, 11]),
    sizes=st.tuples(st.integers(1, 40), st.integers(2, 20), st.integers(1, 3)),
    dtype=st.sampled_from(["int16", "uint16", "uint8", "float32", "float64", "int32", ">i2"]),
    order=st.permutations([0, 1, 2]),
    activation=st.sampled_from(list(definition.ACTIVATIONS)),
    holes=st.sampled_from([0, 0.003, 0.02, 0.4]),
)
def test_probabilities_equal_the_definition(shape, window, sizes, dtype, order, activation, holes):
    rng = np.random.default_rng(sum(shape))
    weights = definition.random_weights(rng, shape[0], window, *sizes)
    weights.spectral[:] /= 50
    values = rng.integers(0, 200, shape)
    centre = rng.uniform(80, 120, shape[0]).astype("f4")
    rows, cols = np.nonzero(rng.random(shape[1:]) < holes)
    values[rng.integers(0, shape[0], len(rows)), rows, cols] = 255
    pixels = np.ascontiguousarray(values.transpose(order), dtype).transpose(np.argsort(order))
    classes, found = run(pixels, weights, activation, centre, 255)
    valid = (values != 255).all(0)
    assert np.array_equal(classes >= 0, valid)
    if valid.any():
        centred = np.where(values == 255, np.nan, values) - centre[:, None, None]
        wanted = definition.logits(weights, activation, centred, *np.nonzero(valid))
        wanted = np.maximum(scipy.special.log_softmax(wanted, 1), -30)
        np.testing.assert_allclose(np.maximum(np.log(found[valid]), -30), wanted, atol=3e-4)
        assert np.array_equal(classes[valid], found[valid].argmax(1))


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (1, 2, 0)], ids=["bsq", "bil", "bip"])
@pytest.mark.parametrize("shape", [(230, 9, 130), (101, 3, 1301), (70, 150, 15)])
def test_features_are_the_product_however_the_blocks_are_cut(shape, order):
    rng = np.random.default_rng(0)
    values, centre = rng.integers(0, 9000, shape), rng.uniform(4000, 5000, shape[0])
    values[-1, -1, -1] = values[0, 1, 2] = -1
    projection = rng.normal(size=(shape[0], 32)) / 9000
    front = Front(pad(centre, len(centre)), pad(projection, *projection.shape).ravel())
    pixels = np.ascontiguousarray(values.transpose(order), "i2").transpose(np.argsort(order))
    framed = np.zeros((shape[1] + 2, shape[2] + 3, 32), "f4")

    project(flattened(pixels, -1), front, framed, top=1, left=2)

    wanted = (np.where(values == -1, np.nan, values).transpose(1, 2, 0) - centre) @ projection
    np.testing.assert_allclose(framed, np.pad(wanted, ((1, 1), (2, 1), (0, 0))), atol=1e-4)


@pytest.mark.parametrize("rank", [1, 2])
def test_units_that_see_one_pixel_may_skip_the_filters(rank):
    rng = np.random.default_rng(0)
    pixels = rng.normal(size=(6, 9, 70)).astype("f4")
    pixels[:, 4, 30] = np.nan
    weights = definition.random_weights(rng, 6, 5, 40, 3, rank)
    for factor in (weights.down, weights.across):
        factor[[0, 1, 3, 4], :, :20] = 0
    assert skipping_filters(weights.layers("relu")).unfiltered == 16
    classes, found = run(pixels, weights, "relu", np.zeros(6))
    wanted = definition.logits(weights, "relu", pixels, *np.nonzero(classes >= 0))
    np.testing.assert_allclose(found[classes >= 0], scipy.special.softmax(wanted, 1), atol=1e-5)


def forbid(address, size):
    if sys.platform == "win32":
        no_access, before = 1, ctypes.c_ulong()
        assert ctypes.windll.kernel32.VirtualProtect(address, size, no_access, ctypes.byref(before))
    else:
        assert ctypes.CDLL(None).mprotect(address, size, 0) == 0


@pytest.mark.parametrize("width", [1, 5, 12, 13, 16, 28, 29])
def test_nothing_beyond_the_pixels_is_read(width):
    """The page after them is forbidden, as it may be after a mapped file."""
    rng = np.random.default_rng(0)
    page = mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, 2 * page), "i2")
    forbid(ctypes.c_void_p(memory.ctypes.data + page), page)
    pixels = memory[: page // 2][-5 * 4 * width :].reshape(5, 4, width)
    pixels[:] = rng.integers(-2, 3, pixels.shape)
    weights = definition.random_weights(rng, 5, 3, 8, 3)
    wanted = definition.logits(weights, "relu", pixels, *np.indices((4, width)).reshape(2, -1))
    found = run(pixels, weights, "relu", np.zeros(5))[1].reshape(-1, 3)
    np.testing.assert_allclose(found, scipy.special.softmax(wanted, 1), atol=1e-5)


def pages_present(array):
    """Linux lists an entry for each page, whose top bit says whether it is present."""
    entry = np.dtype("u8")
    with open("/proc/self/pagemap", "rb") as pagemap:
        pagemap.seek(array.ctypes.data // mmap.PAGESIZE * entry.itemsize)
        entries = pagemap.read(array.nbytes // mmap.PAGESIZE * entry.itemsize)
    return np.frombuffer(entries, entry) >> 63 == 1


@pytest.mark.skipif(sys.platform != "linux", reason="It asks Linux which pages are present.")
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (1, 2, 0)], ids=["bsq", "bil", "bip"])
def test_the_pages_of_the_pixels_are_made_present_for_prefetching(order):
    rows = slice(100, 200)
    stored_shape = [(50, 300, 1160)[axis] for axis in order]
    Path("cube").write_bytes(bytes(2 * math.prod(stored_shape)))
    with open("cube", "rb") as file:
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    memory.madvise(mmap.MADV_NOHUGEPAGE)
    stored = np.ndarray(stored_shape, "i2", memory)
    raw = flattened(stored.transpose(np.argsort(order))[:, rows], np.nan)

    touch_pages(raw)

    is_present = pages_present(stored)
    numbers = np.arange(stored.size).reshape(stored_shape).transpose(np.argsort(order))
    used = np.unique(numbers[:, rows] * stored.itemsize // mmap.PAGESIZE)
    assert is_present[used].mean() > 0.99
    assert order == (0, 1, 2) or not is_present[: len(is_present) // 5].any()


def test_a_border_is_the_same_as_padding_with_the_edge(monkeypatch):
    monkeypatch.setattr("hsiscale.kernels.forward._STRIP_BYTES", 0)  # Several strips.
    rng = np.random.default_rng(0)
    pixels = rng.normal(size=(4, 6, 700)).astype("f4")
    weights = definition.random_weights(rng, 4, 5, 8, 3)
    grown = np.pad(pixels, ((0, 0), (2, 2), (2, 2)), "edge")
    inner, outer = (run(p, weights, "relu", np.zeros(4))[1] for p in (pixels, grown))
    assert np.array_equal(inner, outer[2:-2, 2:-2])


def test_infinity_nan_and_huge_fills_are_nodata_and_spoil_no_neighbour():
    rng = np.random.default_rng(0)
    pixels = rng.normal(size=(20, 5, 40)).astype("f4")
    weights = definition.random_weights(rng, 20, 3, 8, 3)
    pixels[3, 2, [5, 10, 15, 39]] = np.nan, np.inf, -np.inf, -3.4e38
    classes, probabilities = run(pixels, weights, "sigmoid", np.zeros(20))
    assert np.argwhere(classes < 0).tolist() == [[2, 5], [2, 10], [2, 15], [2, 39]]
    pixels[:, classes < 0] = np.nan
    wanted = definition.logits(weights, "sigmoid", pixels, *np.nonzero(classes >= 0))
    np.testing.assert_allclose(
        probabilities[classes >= 0], scipy.special.softmax(wanted, 1), atol=1e-5
    )
