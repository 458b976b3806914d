"""Numba kernels. Arrays in, arrays out; every kernel is serial and releases the GIL.

The network
-----------
A hidden unit weighs a window of pixels by a sum of rank-1 *terms*. A term has three factors: one
over the bands, one down the window and one across it. So no kernel ever builds a patch:

    pixels → features → terms → filter down → filter across → activation → output product → class
        `front`     `product`            `filters`                       `head`

Reading order
-------------
1. `packed_weights`: the weights, as all kernels see them.
2. `front`: from stored pixels to a few features each. `raw_pixels` says how one kernel takes any
   type and order. Then `forward`: the other stages above, and the ring of rows.
3. `smoothing`: the optional filter on the probabilities.
4. `coverage`, then `gradient`: training, through the same stages forwards and backwards.
   `pointwise` is the short cut that the default model takes, and `lbfgs` its solver.
5. `nearest`: how far a pixel lies from the labels.
6. The tools, when you need them: `jit` (the decorators), `simd` (vectors), `activation`, `span`,
   and `tile` (the innermost loop of `product`). A new kernel needs a line in `rehearsal`.

Conventions
-----------
- Most arrays are flat, and no index is checked. A shape in a docstring says how the elements lie.
  Positions (`at`, `start`) and steps count elements, unless their names say bytes or address.
- `ZERO`, `TRUE` and `FALSE` are NumPy's scalars of those values. Numba gives
  each plain literal a type of its own, and would compile the function that receives it once more
  for each. The fields of a NamedTuple need no such care.
- `np.uintp(index)` tells Numba that an index is not negative. It then leaves out the code that
  counts from the array's end, or that rounds a quotient down, which matters in an inner loop.
- Every sum has one fixed order, so a pixel's result does not depend on the chunk that holds it.
"""
