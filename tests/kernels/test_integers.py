import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hsiscale.kernels.forward import Canvas, forward
from hsiscale.kernels.front import Front
from hsiscale.kernels.integer_product import MOST_BLOCK_WEIGHT, IntegerWeights
from hsiscale.kernels.packed_weights import pack
from hsiscale.kernels.pairs import range_table
from hsiscale.kernels.simd import aligned, pad, padded

LAYOUTS = [(0, 1, 2), (1, 0, 2), (1, 2, 0)]


def products(pixels, weights, block, nodata=np.nan, lows=None, multipliers=None):
    """The kernel's (y, x, units) pixels @ weights, through a network that passes them on."""
    bands, units = weights.shape
    width = padded(units)
    halves = np.zeros((bands + bands % 2, width), "i2")
    halves[:bands, :units] = weights
    words = np.stack([halves[0::2], halves[1::2]], axis=-1).view("f4").ravel()
    if lows is None:
        lows, multipliers = np.full(bands, np.iinfo(pixels.dtype).min), np.ones(bands, int)
    offsets = (32768 + lows * multipliers) @ halves[:bands].astype(int)
    ranges = range_table(lows, multipliers)
    integers = IntegerWeights(words, pad(np.ones(width), width), pad(offsets, width), ranges, block)
    in_floats = (weights * multipliers[:, None])[:, None]
    ones, zeros = np.ones((1, 1, units)), np.zeros(units)
    net = pack(in_floats, ones, ones, zeros, np.eye(units), zeros, "identity")
    front = Front(pad(np.zeros(bands), bands), aligned(0), aligned(0), float(nodata))
    scores = aligned(*pixels.shape[1:], width)
    scores[...] = np.nan
    canvas = Canvas(np.full(pixels.shape[1:], -1, "i2"), scores, aligned(0, 0, 0), True)
    forward(pixels, front, net, canvas, integers=integers)
    return scores[..., :units]


@given(
    bands=st.integers(1, 70),
    width=st.integers(1, 40),
    units=st.sampled_from([3, 32, 40, 64, 75]),
    block=st.integers(1, 40),
    layout=st.sampled_from(LAYOUTS),
    dtype=st.sampled_from(["i2", "u2"]),
    seed=st.integers(0, 99),
)
def test_the_product_is_numpys_and_nodata_is_left_out(
    bands, width, units, block, layout, dtype, seed
):
    rng = np.random.default_rng(seed)
    pixels = rng.integers(-300, 300, (bands, 3, width)) + (32768 if dtype == "u2" else 0)
    nodata = 40000 if dtype == "u2" else -9999
    holes = rng.random((3, width)) < 0.2
    pixels[rng.integers(bands, size=holes.sum()), *holes.nonzero()] = nodata
    stored = np.ascontiguousarray(pixels.astype(dtype).transpose(layout))
    weights = rng.integers(-5, 6, (bands, units))
    found = products(stored.transpose(np.argsort(layout)), weights, block, nodata)
    expected = np.where(holes[..., None], np.nan, np.tensordot(pixels, weights, (0, 0)))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(("dtype", "value"), [("i2", -32768), ("i2", 32767), ("u2", 65535)])
def test_the_largest_pixels_and_weights_do_not_overflow(dtype, value):
    weights = np.tile([[MOST_BLOCK_WEIGHT // 5, -MOST_BLOCK_WEIGHT // 5]], (18, 1))
    weights[5::6] = 0  # So each block of three pairs is at the limit.
    found = products(np.full((18, 2, 30), value, dtype), weights, block=3)
    np.testing.assert_allclose(found[1, 7], value * weights.sum(axis=0), rtol=1e-6)


def test_a_nodata_value_that_the_type_cannot_hold_marks_nothing():
    pixels = np.full((4, 2, 30), 65536 - 9999, "u2")
    assert np.isfinite(products(pixels, np.ones((4, 2)), block=2, nodata=-9999)).all()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_stretched_bands_give_the_same_product_even_outside_their_range(layout):
    rng = np.random.default_rng(0)
    pixels = rng.integers(-50, 50, (35, 6, 40))
    pixels[rng.integers(35, size=40), rng.integers(6, size=40), np.arange(40)] = [-101, 9000] * 20
    weights, multipliers = rng.integers(-3, 4, (35, 20)), rng.integers(8, 40, 35)
    stored = np.ascontiguousarray(pixels.astype("i2").transpose(layout))
    stretch = {"lows": np.full(35, -100), "multipliers": multipliers}
    found = products(stored.transpose(np.argsort(layout)), weights, block=7, **stretch)
    np.testing.assert_array_equal(
        found, np.tensordot(pixels, weights * multipliers[:, None], (0, 0))
    )
