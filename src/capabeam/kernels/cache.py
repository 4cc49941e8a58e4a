"""The on-disk cache of compiled kernels.

Numba's own cache misses a change to a helper in another file, cannot read a folder that is not
writable, and keeps an index on which processes race. Here each compiled signature is one file,
named by a digest of everything it depends on and renamed into place.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_HERE = Path(__file__).parent

# The folders that this process has loaded kernels from, or saved them to.
in_use: set[Path] = set()


def folders() -> Iterator[Path]:
    """The places where kernels are looked for; the first writable one receives new ones."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "capabeam")
    else:
        yield _HERE / "__pycache__"
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        if os.path.isabs(home):
            yield Path(home, "capabeam")
    with contextlib.suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir(), f"capabeam-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        # Cached files are code, so a folder that someone else could write to is no cache.
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private


@functools.cache
def _build_stamp() -> tuple[Any, ...]:
    paths = [path for path in sorted(_HERE.glob("*.py")) if path.stem not in ("pools", "threads")]
    sources = b"".join(path.read_bytes() for path in paths)
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    return hashlib.sha256(sources).hexdigest(), versions, numba.config.BOUNDSCHECK


class KernelCache(NullCache):
    """Stands in for a dispatcher's cache. A failure here costs a compilation, nothing more."""

    def __init__(self, name: str) -> None:
        self._name = name
        # Taken at import: the files may be edited before this process first compiles.
        self._stamp = _build_stamp()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        key = repr((self._stamp, str(signature), codegen.magic_tuple()))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in folders():
            with contextlib.suppress(Exception):
                result = CompileResult._rebuild(
                    context, *pickle.loads((folder / name).read_bytes())
                )
                in_use.add(folder)
                return result
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:
            return
        name, payload = self._file_name(signature, result.codegen), dumps(result._reduce())
        for folder in folders():
            partial = folder / f"{name}.{uuid.uuid4().hex}"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(payload)
                partial.replace(folder / name)
                in_use.add(folder)
                return
            except OSError:
                with contextlib.suppress(OSError):
                    partial.unlink()
