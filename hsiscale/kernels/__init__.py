"""Numba kernels. Arrays in, arrays out; every kernel is serial and releases the GIL."""
