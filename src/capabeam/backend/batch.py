"""Many problems of one shape, in parallel."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import checks
from .._support.arrays import Array, Frozen
from .._support.pickling import public
from ..runtime import pools, threads
from ..settings import takes
from ..solver.bounds import upper_bounds
from ..solver.problems import STATUS_OF
from ..status import Status
from . import inputs
from .core import solve_stacked, without_spare_rows

# Problems are solved a chunk at a time: enough to share between threads, and few for the memory.
_CHUNK_BYTES = 3e7
_CHUNK_PROBLEMS = 2048


@public
@dataclass(frozen=True, eq=False)
class BatchResult(Frozen):
    """The results of `wmmse_batch`, each with a leading axis B.

    Attributes
    ----------
    precoders : (B, K, Nt, d)
        A user's columns beyond its `streams` are zero.
    rates, streams : (B, K)
    sum_rate, weighted_sum_rate, upper_bound, iterations : (B,)
    status : (B,) str
        Values of `Status`. An "invalid" problem has zero precoders, and NaN for its rates.
    """

    precoders: Array
    rates: Array
    sum_rate: Array
    weighted_sum_rate: Array
    upper_bound: Array
    streams: Array
    status: Array
    iterations: Array


@takes("solver")
def wmmse_batch(
    channels: Any,
    power: Any = 1.0,
    noise: Any = 1.0,
    weights: Any = None,
    *,
    streams: Any = None,
    **settings: Any,
) -> BatchResult:
    """`wmmse` for each of B problems. One that holds NaN gets the status "invalid".

    Parameters
    ----------
    channels : (B, K, Nr, Nt)
    power : float or (B,)
    noise, weights : float, (K,), (B, 1) or (B, K)
    streams : int or (K,), optional
        Cap on each user's streams, in all problems.
    """
    checked = inputs.checked_settings(settings)
    power, streams = inputs.unboxed("power", power), inputs.unboxed("streams", streams)
    start = checked.start
    inputs.doubt_pair(channels, "problems")
    channels = inputs.numeric("channels", channels, ("B", "K", "Nr", "Nt"))
    count, users, receive, transmit = channels.shape
    size = min(receive, transmit)
    inputs.check_rows(users * size)
    amplitudes = np.sqrt(_broadcast("power", power, (count,), "positive"))
    scales = amplitudes[:, None] / np.sqrt(_broadcast("noise", noise, (count, users), "positive"))
    weights = _broadcast("weights", 1 if weights is None else weights, scales.shape, "non-negative")
    caps, sizes = checks.stream_caps(streams, users), np.full(users, size)
    width = min(size, caps.max())
    if start is not None:
        start = _checked_start(start, (count, users, transmit), caps)
        width = max(width, start.shape[3])

    precoders = np.zeros((count, users, transmit, width), complex)
    rates, bounds = np.full((count, users), np.nan), np.full(count, np.nan)
    served, iterations = np.zeros((count, users), np.int64), np.zeros(count, np.int64)
    statuses = np.full(count, Status.INVALID, dtype="U16")

    def solve_chunk(chunk: Array) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.multiply(channels[chunk], scales[chunk, :, None, None], dtype=complex)
            flat = scaled.reshape(len(chunk), -1)
            valid = np.vecdot(flat, flat).real <= inputs.MAX_SNR
        chunk = chunk[valid]
        if not chunk.size:
            return
        stacked = without_spare_rows(scaled[valid]).reshape(len(chunk), -1, transmit)
        starts = [] if start is None else [inputs.as_rows(start[b]) for b in chunk]
        problems, rows = solve_stacked(
            np.ascontiguousarray(stacked), sizes, weights[chunk], caps, checked, starts
        )
        found = problems.users.reshape(-1, users)
        rates[chunk], served[chunk] = found["rate"] / math.log(2), found["streams"]
        bounds[chunk] = upper_bounds(problems, checked.bound)
        statuses[chunk] = [STATUS_OF[state] for state in problems.table["state"].tolist()]
        iterations[chunk] = problems.table["iterations"]
        offsets = served[chunk].cumsum(axis=1) - served[chunk]
        b, k, stream = np.nonzero(np.arange(width) < served[chunk][..., None])
        beams = rows[b, offsets[b, k] + stream].conj()
        precoders[chunk[b], k, :, stream] = beams * amplitudes[chunk[b], None]

    length = _CHUNK_BYTES / (16 * users * size * (users * size + transmit))
    length = int(min(max(length, threads.limit()), _CHUNK_PROBLEMS))
    with pools.serial_blas():
        for first in range(0, count, length):
            solve_chunk(np.arange(first, min(first + length, count)))
    weighted = (weights * rates).sum(axis=1)
    return BatchResult(
        precoders, rates, rates.sum(axis=1), weighted, bounds, served, statuses, iterations
    )


def _broadcast(name: str, value: Any, shape: tuple[int, ...], sign: checks.Sign) -> Array:
    array = checks.reals(name, value, sign)
    try:
        return np.full(shape, array)
    except ValueError:
        axes = "(B,)" if len(shape) == 1 else "(B, K)"
        raise ValueError(
            f"{name} must broadcast to {axes} = {shape}, got shape {array.shape}"
        ) from None


def _checked_start(start: Any, shape: tuple[int, ...], caps: Array) -> Array:
    start = inputs.numeric("start", getattr(start, "precoders", start), ("B", "K", "Nt", "d"))
    if start.shape[:3] != shape or not np.isfinite(start).all():
        raise ValueError(f"start must be finite, with (B, K, Nt) = {shape}; got {start.shape}")
    for k, most in enumerate(start.any(axis=2).sum(axis=2).max(axis=0, initial=0)):
        checks.check_streams(k, most, caps)
    return start
