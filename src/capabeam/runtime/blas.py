"""SciPy's BLAS and LAPACK for kernels, in place and on row-major views.

Numba's `np.dot` and `np.linalg` copy, refuse sub-matrices, lack the Hermitian and triangular
routines, and take long to compile. Routines are bound by symbol name so that callers stay
cacheable. Fortran sees each matrix transposed, which is why 'lower' here is 'U' there.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from .._checks import Array
from .jit import helper

# As is, transposed, conjugate-transposed. NumPy integers, so Numba compiles no copy for each.
PLAIN, TRANSPOSE, ADJOINT = (np.int32(ord(letter)) for letter in "NTC")
_LEFT, _RIGHT, _UPPER, _VECTORS, _ALL = (np.int32(ord(letter)) for letter in "LRUVA")
_INTEGER = ir.IntType(32)


def _by_reference(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Fortran arguments for one value. A matrix brings its leading dimension."""
    if isinstance(kind, types.Integer):
        return [cgutils.alloca_once_value(builder, context.cast(builder, value, kind, types.int32))]
    if not isinstance(kind, types.Array):
        return [cgutils.alloca_once_value(builder, value)]
    array = context.make_array(kind)(context, builder, value)
    if kind.ndim == 1:
        return [array.data]
    stride = builder.sdiv(builder.extract_value(array.strides, 0), array.itemsize)
    # NumPy leaves the stride of a single row arbitrary, and Fortran refuses a short one.
    for floor in (builder.extract_value(array.shape, 1), stride.type(1)):
        stride = builder.select(builder.icmp_signed("<", stride, floor), floor, stride)
    return [array.data, cgutils.alloca_once_value(builder, builder.trunc(stride, _INTEGER))]


def _routine(library: str, name: str, outputs: int = 0) -> Any:
    """Bind a routine. It gets `outputs` trailing integers, and the first is returned."""
    symbol = f"capabeam_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        pointers = []
        for kind, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True
        ):
            pointers += _by_reference(context, builder, kind, value)
        results = [cgutils.alloca_once_value(builder, _INTEGER(0)) for _ in range(outputs)]
        pointers = [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers + results]
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return builder.load(results[0]) if results else _INTEGER(0)

    def declare(context: Any, *arguments: Any) -> Any:
        return types.int32(types.StarArgTuple.from_types(arguments)), generate

    declare.__name__ = declare.__qualname__ = symbol
    return intrinsic(declare)


_dgemm = _routine("blas", "dgemm")
_zgemm = _routine("blas", "zgemm")
_zgemv = _routine("blas", "zgemv")
_zherk = _routine("blas", "zherk")
_ztrsm = _routine("blas", "ztrsm")
_zlacpy = _routine("lapack", "zlacpy")
_zpotrf = _routine("lapack", "zpotrf", 1)
_zpotri = _routine("lapack", "zpotri", 1)
_zheevd = _routine("lapack", "zheevd", 1)
_zgelq2 = _routine("lapack", "zgelq2", 1)
_zpstrf = _routine("lapack", "zpstrf", 1)


@helper
def matrix(rows: int, columns: int) -> Array:
    """An uninitialised complex matrix."""
    return np.empty((rows, columns), np.complex128)


@helper
def zeros(rows: int, columns: int) -> Array:
    """A complex matrix of zeros."""
    return np.zeros((rows, columns), np.complex128)


@helper
def copy(source: Array, target: Array) -> None:
    """target = source."""
    _zlacpy(_ALL, source.shape[1], source.shape[0], source, target)


@helper
def adjoint(source: Array) -> Array:
    """A new matrix that holds the conjugate transpose."""
    target = matrix(source.shape[1], source.shape[0])
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[j, i] = source[i, j].conjugate()
    return target


@helper
def scale(a: Array, factor: float) -> None:
    """a *= factor."""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            a[i, j] = complex(a[i, j].real * factor, a[i, j].imag * factor)


@helper
def add(a: Array, factor: float, b: Array) -> None:
    """a += factor b."""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            a[i, j] += complex(b[i, j].real * factor, b[i, j].imag * factor)


@helper
def clone(source: Array) -> Array:
    """A contiguous copy."""
    target = matrix(source.shape[0], source.shape[1])
    copy(source, target)
    return target


@helper
def inner(a: Array, b: Array) -> float:
    """The real part of the Frobenius inner product."""
    total = 0.0
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            total += a[i, j].real * b[i, j].real + a[i, j].imag * b[i, j].imag
    return total


@helper
def normalise(a: Array) -> None:
    """Scale to unit Frobenius norm; zero stays zero."""
    energy = inner(a, a)
    if energy > 0:
        scale(a, 1 / np.sqrt(energy))


@helper
def add_to_diagonal(a: Array, shift: float) -> None:
    """a += shift I."""
    for i in range(a.shape[0]):
        a[i, i] += shift


@helper
def mirror(a: Array) -> None:
    """Complete a Hermitian matrix from its lower triangle."""
    for first in range(0, a.shape[0], 16):
        for j in range(min(first + 16, a.shape[0])):
            for i in range(max(first, j + 1), min(first + 16, a.shape[0])):
                a[j, i] = a[i, j].conjugate()


@helper
def product(a: Array, op_a: Any, b: Array, op_b: Any, out: Array) -> None:
    """out = op(a) op(b)."""
    depth = a.shape[1] if op_a == PLAIN else a.shape[0]
    _zgemm(op_b, op_a, out.shape[1], out.shape[0], depth, 1 + 0j, b, a, 0j, out)


@helper
def add_rows(out: Array, factor: float, x: Array, a: Array) -> None:
    """out += factor x a, for contiguous vectors."""
    _zgemv(PLAIN, a.shape[1], a.shape[0], complex(factor), a, x, 1, 1 + 0j, out, 1)


@helper
def real_product(a: Array, b: Array, out: Array) -> None:
    """out = a b, for real matrices."""
    _dgemm(PLAIN, PLAIN, out.shape[1], out.shape[0], a.shape[1], 1.0, b, a, 0.0, out)


@helper
def row_gram(a: Array, out: Array) -> None:
    """The lower triangle of out = a a^H."""
    _zherk(_UPPER, ADJOINT, a.shape[0], a.shape[1], 1.0, a, 0.0, out)


@helper
def column_gram(a: Array, out: Array) -> None:
    """The lower triangle of out = a^H a."""
    _zherk(_UPPER, PLAIN, a.shape[1], a.shape[0], 1.0, a, 0.0, out)


@helper
def cholesky(a: Array) -> bool:
    """Overwrite the lower triangle with L, where a = L L^H; return whether that worked."""
    return _zpotrf(_UPPER, a.shape[0], a) == 0


@helper
def pivoted_cholesky(a: Array, floor: float) -> tuple[Array, int]:
    """Like `cholesky`, until no pivot exceeds `floor`. Return the pivots, from 1, and the rank."""
    size = a.shape[0]
    pivots, rank = np.empty(size, np.int32), np.zeros(1, np.int32)
    _zpstrf(_UPPER, size, a, pivots, rank, floor, np.empty(2 * size))
    return pivots, int(rank[0])


@helper
def invert_from_cholesky(a: Array) -> None:
    """Overwrite the factor L with the whole of (L L^H)^-1."""
    _zpotri(_UPPER, a.shape[0], a)
    mirror(a)


@helper
def solve_left(factor: Array, op: Any, b: Array) -> None:
    """b = op(L)^-1 b, for lower triangular L."""
    _ztrsm(_RIGHT, _UPPER, op, PLAIN, b.shape[1], b.shape[0], 1 + 0j, factor, b)


@helper
def solve_right(b: Array, factor: Array, op: Any) -> None:
    """b = b op(L)^-1, for lower triangular L."""
    _ztrsm(_LEFT, _UPPER, op, PLAIN, b.shape[1], b.shape[0], 1 + 0j, factor, b)


@helper
def triangularise(a: Array) -> None:
    """Overwrite the upper triangle of a tall matrix with the R of its QR decomposition."""
    work = matrix(2, a.shape[1])
    _zgelq2(a.shape[1], a.shape[0], a, work[0], work[1])


@helper
def eigh(a: Array) -> Array:
    """Return a = V diag(values) V^H's values, largest first, and overwrite a with V^H.

    Only the lower triangle is read. If LAPACK fails, the values are NaN.
    """
    n = a.shape[0]
    scale(a, -1.0)
    values = np.empty(n)
    work, reals = matrix(1, n * n + 66 * n + 4200)[0], np.empty(2 * n * n + 5 * n + 1)
    integers = np.empty(5 * n + 3, np.int32)
    failed = _zheevd(
        _VECTORS, _UPPER, n, a, values, work, work.size, reals, reals.size, integers, integers.size
    )
    for i in range(n):
        values[i] = np.nan if failed else -values[i]
    return values
