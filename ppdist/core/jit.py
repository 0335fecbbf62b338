"""The decorators by which ppdist compiles every Numba kernel, and the type of an array."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def jit(function: _Function, *, reorder: bool = False) -> _Function:
    """Compile `function` to run without the GIL, and cache it on disk where that is possible.

    Full `fastmath` would remove NaN handling, so only fused multiply-adds are allowed,
    and with `reorder` the regrouping of sums that lets a reduction vectorise.
    """
    fastmath = {"contract", "reassoc"} if reorder else {"contract"}
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable, as in a read-only container
        return numba.njit(**options)(function)


def jit_reduction(function: _Function) -> _Function:
    """Compile `function` as `jit` does, but let the compiler regroup its sums, so that they vectorise."""
    return jit(function, reorder=True)
