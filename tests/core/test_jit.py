"""The decorator that compiles kernels."""

import numba

from ppdist.core.jit import jit


def test_a_function_compiles_where_it_cannot_be_cached():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # with no source file, Numba has nowhere to put a cache
    compiled = jit(scope["double"])
    assert isinstance(compiled, numba.core.dispatcher.Dispatcher) and compiled(4) == 8
