"""Memory for results of many sizes, which kernels reach by address."""

import bisect
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from .._checks import Array

_PART_BYTES = 2e8


class Heap:
    """Keeps blocks alive. Kernels see a part of one through `intrinsics.reals_at`."""

    def __init__(self) -> None:
        self._starts: list[int] = []
        self._blocks: dict[int, Array] = {}

    def hold(self, array: Array) -> int:
        """Keep a contiguous real or complex array, and return its address."""
        address = array.__array_interface__["data"][0]
        self._blocks[address] = array
        bisect.insort(self._starts, address)
        return address

    def reserve(self, floats: Iterable[int]) -> list[int]:
        """The addresses of new spaces for these numbers of floats."""
        # No two share a cache line.
        *starts, end = itertools.accumulate([(8 * count + 63) & -64 for count in floats], initial=0)
        first = (self.hold(np.empty(end // 8 + 8)) + 63) & -64
        return [first + start for start in starts]

    def read(self, address: int, kind: type, *shape: int) -> Array:
        """The array at an address. NumPy checks that it lies within a block."""
        start = self._starts[bisect.bisect(self._starts, address) - 1]
        return np.ndarray(shape, kind, self._blocks[start], address - start)


def parts(needs: dict[int, float], memory_limit: float) -> Iterator[list[int]]:
    """Group items so that the bytes that a group needs stay few, unless it has one item."""
    part: list[int] = []
    total = 0.0
    for item, need in needs.items():
        if part and total + need > min(_PART_BYTES, memory_limit / 8):
            yield part
            part, total = [], 0.0
        part.append(item)
        total += need
    if part:
        yield part
