"""The on-disk cache of compiled kernels.

Numba's own cache misses a change to a helper in another file, cannot read a folder that is not
writable, and keeps an index on which processes race. Here each compiled signature is one file,
named by a digest of everything it depends on and renamed into place.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)

# The folders that this process has loaded kernels from, or saved them to.
in_use: set[Path] = set()


def folders() -> Iterator[Path]:
    """The places where kernels are looked for; the first writable one receives new ones."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "capabeam")
    else:
        yield _PACKAGE / "kernels/__pycache__"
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
def _sources(path: Path) -> dict[Path, bytes]:
    """A module of kernels, and all the others of the package that it imports."""
    found = {path: path.read_bytes()}
    for dots, module, names in _IMPORT.findall(found[path].decode()):
        base = path.parents[len(dots) - 1].joinpath(*module.split("."))
        for other in (base, *(base / name for name in re.findall(r"\w+", names))):
            if other.with_suffix(".py").is_file():
                found |= _sources(other.with_suffix(".py"))
    return found


@functools.cache
def _build_stamp(path: Path) -> tuple[Any, ...]:
    sources = b"".join(text for _, text in sorted(_sources(path).items()))
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    return hashlib.sha256(sources).hexdigest(), versions, numba.config.BOUNDSCHECK


class KernelCache:
    """One kernel's files. A failure here costs a compilation, nothing more."""

    def __init__(self, name: str, source: str) -> None:
        self._name = name
        # Taken at import: the files may be edited before this process first compiles.
        self._stamp = _build_stamp(Path(source))

    def _file_name(self, key: str) -> str:
        digest = hashlib.sha256(repr((self._stamp, key)).encode()).hexdigest()
        return f"{self._name}-{digest[:24]}.kernel"

    def load(self, key: str, rebuild: Callable[[bytes], Any]) -> Any:
        """What `rebuild` makes of the first sound file, or None."""
        for folder in folders():
            with contextlib.suppress(Exception):
                result = rebuild((folder / self._file_name(key)).read_bytes())
                in_use.add(folder)
                return result
        return None

    def save(self, key: str, payload: bytes) -> None:
        """Write to the first folder that allows it."""
        name = self._file_name(key)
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
