"""Division by one block of the mutual coupling. Unlike SciPy's, it runs without the GIL."""

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import PLAIN, TRANSPOSE
from ..runtime.jit import kernel


@kernel
def divide(whitening: Array, columns: Array) -> None:
    """columns = ``(L L^T)^-1 columns``, given the real lower triangular ``L^-1``.

    One product with the whole inverse would be far less accurate.
    """
    blas.multiply_left(whitening, PLAIN, columns)
    blas.multiply_left(whitening, TRANSPOSE, columns)
