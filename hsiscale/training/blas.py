"""Keeping NumPy's linear algebra on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Jobs supply the threads, and results must not depend on how many cores there are."""
    with threadpool_limits(1, "blas"):
        yield
