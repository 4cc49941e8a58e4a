"""Every use of another library's private interface."""

import pickle
from typing import Any, Protocol

from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.serialize import dumps

WITHOUT_COUNTS = {"_nrt": False}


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


class _Unfinished(JITCodeLibrary):
    """A helper's code, which is optimised and assembled only inside the kernels that call it.

    Numba would do both again at every level of calls, for over half of the time to compile.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage.name in ("external", "weak_odr"):
                function.linkage = "linkonce_odr"
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _Closed(JITCodeLibrary):
    """A kernel's code. Its helpers are private to it, so LLVM can trim their many arguments."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "linkonce_odr":
                function.linkage = "private"
        super()._optimize_final_module()


class KernelCompiler(Compiler):
    """Numba's own pipeline, for a function that Python calls."""

    library = _Closed

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        # A `prange` loop is wrapped three times over. Numba's lock keeps other threads out.
        before = codegen._library_class
        codegen._library_class = lambda codegen, name: (
            _Unfinished if "gufunc" in name.lower() else JITCodeLibrary
        )(codegen, name)
        try:
            return super().compile_extra(function)
        finally:
            codegen._library_class = before


class HelperCompiler(KernelCompiler):
    """Numba's own pipeline, for a function that only kernels call."""

    library = _Unfinished  # type: ignore[assignment]


def value_of(structure: Any) -> Any:
    """The LLVM value of a structure that an intrinsic has filled in."""
    return structure._getvalue()


def set_blas_threads(pool: Any, count: int) -> None:
    """Limit one of threadpoolctl's pools, from any thread.

    From 3.8, its public setter claims OpenBLAS for the first thread that calls it, and then
    ignores every other thread: ours, and the caller's own.
    """
    getattr(pool, "_real_set_num_threads", pool.set_num_threads)(count)
