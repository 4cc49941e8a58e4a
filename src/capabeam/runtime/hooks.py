"""Every use of another library's private interface."""

import pickle
from typing import Any, Protocol

from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps


class Store(Protocol):
    """Holds one kernel's machine code, under keys that name the signature and the CPU."""

    def load(self, key: str, rebuild: Any) -> Any: ...

    def save(self, key: str, payload: bytes) -> None: ...


class _Cache(NullCache):
    def __init__(self, store: Store) -> None:
        self.store = store

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        return self.store.load(
            repr((str(signature), context.codegen().magic_tuple())),
            lambda payload: CompileResult._rebuild(context, *pickle.loads(payload)),
        )

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            key = repr((str(signature), result.codegen.magic_tuple()))
            self.store.save(key, dumps(result._reduce()))


def cache_in(dispatcher: Any, store: Store) -> None:
    """Make a Numba function keep its machine code in `store`."""
    dispatcher._cache = _Cache(store)


def set_blas_threads(pool: Any, count: int) -> None:
    """Limit one of threadpoolctl's pools, from any thread.

    From 3.8, its public setter claims OpenBLAS for the first thread that calls it, and then
    ignores every other thread: ours, and the caller's own.
    """
    getattr(pool, "_real_set_num_threads", pool.set_num_threads)(count)
