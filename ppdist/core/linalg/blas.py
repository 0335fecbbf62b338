"""Triangular and symmetric BLAS on C-ordered arrays, without the GIL.

NumPy lacks these routines and `scipy.linalg.blas` holds the GIL through them, which would serialise a worker's
threads and stop its heartbeat. So SciPy's own library is called through the pointers that it exports for Cython.
Fortran sees a C-ordered array as its transpose: a lower triangle here is an upper one ("U") there.
"""

import ctypes
import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack
from threadpoolctl import ThreadpoolController

from ppdist.core.jit import Array, jit
from ppdist.core.linalg.padding import CACHE_LINE_BYTES
from ppdist.core.linalg.small_gram import ROW_LIMIT, add_small_gram

# For each type of array: the prefix of its routines, and the C type of its scalars.
_PRECISIONS: dict[Any, tuple[str, Any]] = {np.float32: ("s", ctypes.c_float), np.float64: ("d", ctypes.c_double)}
# The product of two larger numbers is a normal float32, the smallest of which is about 1e-38.
_NEGLIGIBLE = 1e-15


@functools.cache
def _routine(name: str, arguments: int) -> Any:
    """Return the BLAS or LAPACK routine of this name, as a function of this many pointers."""
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    name_getter = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_getter = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = name_getter(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = pointer_getter(("PyCapsule_GetPointer", ctypes.pythonapi))
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)  # a call through this releases the GIL
    return prototype(get_pointer(capsule, get_name(capsule)))


def _call(name: str, dtype: np.dtype[Any], *arguments: Any) -> None:
    """Call a routine in the precision of `dtype`, passing every argument by reference as Fortran expects."""
    prefix, real = _PRECISIONS[dtype.type]
    pointers = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if argument.dtype != dtype or not argument.flags.c_contiguous:
                raise TypeError(f"{name} needs C-contiguous {dtype} arrays")
            argument = argument.ctypes.data
        elif isinstance(argument, int):
            argument = ctypes.byref(ctypes.c_int(argument))
        elif isinstance(argument, float):
            argument = ctypes.byref(real(argument))
        pointers.append(argument)
    _routine(prefix + name, len(pointers))(*pointers)


def _lapack_in_place(name: str, matrix: Array, *flags: bytes) -> Array:
    """Overwrite a lower triangle with the result of a LAPACK routine, and return it, or raise `LinAlgError`."""
    size = len(matrix)
    info = ctypes.c_int(0)
    _require_square(matrix, size)
    _call(name, matrix.dtype, b"U", *flags, size, matrix, max(size, 1), ctypes.byref(info))
    if info.value or not np.isfinite(matrix.diagonal()).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return matrix


def _require_square(matrix: Array, size: int) -> None:
    if matrix.shape != (size, size):
        raise ValueError(f"expected a {size} x {size} matrix, not {matrix.shape}")


def _triangular(name: str, lower: Array, block: Array, transpose: bool) -> Array:
    """Apply `lower` to `block` from the left, in place, by trmm or trsm. To Fortran that is from the right ("R")."""
    rows, columns = block.shape
    _require_square(lower, rows)
    if block.size:
        flag = b"T" if transpose else b"N"
        _call(name, block.dtype, b"R", b"U", flag, b"N", columns, rows, 1.0, lower, rows, block, columns)
    return block


def aligned(size: int) -> Array:
    """Return an uninitialised float64 buffer that starts on a cache line, where wide loads are fastest."""
    buffer = np.empty(size + CACHE_LINE_BYTES // 8)
    start = -buffer.ctypes.data % CACHE_LINE_BYTES // buffer.itemsize
    return buffer[start : start + size]


@jit
def _lower_triangle(matrix: Array) -> Array:
    """Copy the lower triangle. `np.tril` would take as long as the factorisation itself."""
    lower = np.zeros(matrix.shape, matrix.dtype)
    for i in range(len(matrix)):
        for j in range(min(i + 1, matrix.shape[1])):
            lower[i, j] = matrix[i, j]
    return lower


@jit
def copy_flushed(source: Array, out: Array) -> None:
    """Copy a matrix to `out`, with zeros in place of tiny numbers.

    Their products would be subnormal in float32, which slows BLAS down many times.
    """
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            out[i, j] = source[i, j] if abs(source[i, j]) > _NEGLIGIBLE else 0.0


def in_precision(matrix: Array, dtype: np.dtype[Any]) -> Array:
    """Return the matrix itself if it has this type, and else a copy that does, as `copy_flushed` makes it."""
    if matrix.dtype == dtype:
        return matrix
    out = np.empty(matrix.shape, dtype)
    copy_flushed(matrix, out)
    return out


def cholesky(matrix: Array) -> Array:
    """Return the lower factor L of L L' = `matrix`, from its lower triangle, or raise `LinAlgError`."""
    return _lapack_in_place("potrf", _lower_triangle(matrix))


def invert_lower(lower: Array) -> Array:
    """Return L⁻¹ for the lower triangular L, as a new array."""
    return _lapack_in_place("trtri", lower.copy(), b"N")


def invert_from_factor(lower: Array) -> Array:
    """Return the whole symmetric matrix (L L')⁻¹, for the lower Cholesky factor L."""
    triangle = _lapack_in_place("potri", _lower_triangle(lower))
    _mirror(triangle)
    return triangle


@jit
def _mirror(matrix: Array) -> None:
    """Copy the lower triangle into the upper one."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


def multiply_lower(lower: Array, block: Array) -> Array:
    """Overwrite `block` with `lower @ block`, and return it."""
    return _triangular("trmm", lower, block, False)


def solve_lower(lower: Array, block: Array, *, transpose: bool = False) -> Array:
    """Overwrite `block` with L⁻¹ `block`, or L⁻ᵀ `block`, and return it."""
    return _triangular("trsm", lower, block, transpose)


def solve_vector(lower: Array, vector: Array, *, transpose: bool = False) -> Array:
    """Return L⁻¹ `vector`, or L⁻ᵀ `vector`, as a new array."""
    size = len(vector)
    result = np.array(vector, dtype=lower.dtype)
    _require_square(lower, size)
    if size:
        flag = b"N" if transpose else b"T"  # Fortran sees the transpose already
        _call("trsv", lower.dtype, b"U", flag, b"N", size, lower, size, result, 1)
    return result


def add_gram(gram: Array, block: Array) -> None:
    """Add `block @ block.T` to the lower triangle of `gram`."""
    rows, columns = block.shape
    _require_square(gram, rows)
    if rows <= ROW_LIMIT:
        add_small_gram(gram, block)
    elif block.size:
        _call("syrk", block.dtype, b"U", b"T", rows, columns, 1.0, block, columns, 1.0, gram, rows)


def add_product(out: Array, left: Array, right: Array) -> None:
    """Add `left @ right` to `out`, with no temporary."""
    rows, inner = left.shape
    columns = right.shape[1]
    if out.shape != (rows, columns) or len(right) != inner:
        raise ValueError(f"cannot add {left.shape} @ {right.shape} to {out.shape}")
    if out.size and inner:
        _call("gemm", out.dtype, b"N", b"N", columns, rows, inner, 1.0, right, columns, left, inner, 1.0, out, columns)


class _OneThread:
    """A context that holds every BLAS in the process to one thread while any caller is inside.

    The limit is global and callers may leave in any order, so the first to enter sets it and the last lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limits = ExitStack()

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._callers:
                self._limits.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._limits.close()


one_thread = _OneThread()
