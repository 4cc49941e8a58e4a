"""Many problems of one shape, in parallel."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array, Frozen
from ..runtime import pools, threads
from ..settings import takes
from ..solver.problem import Status
from . import inputs
from .core import solve_stacked, without_spare_rows

_CHUNK_BYTES = 8e6
_CHUNK_PROBLEMS = 256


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
    power, streams = inputs.unboxed(power), inputs.unboxed(streams)
    start = checked.start
    channels = inputs.numeric("channels", channels, ("B", "K", "Nr", "Nt"))
    count, users, receive, transmit = channels.shape
    size = min(receive, transmit)
    inputs.check_rows(users * size)
    amplitudes = np.sqrt(_broadcast("power", power, (count,), "positive"))
    scales = amplitudes[:, None] / np.sqrt(_broadcast("noise", noise, (count, users), "positive"))
    weights = _broadcast("weights", 1 if weights is None else weights, scales.shape, "non-negative")
    caps, offsets = _checks.stream_caps(streams, users), np.arange(users + 1) * size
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
        warm = None if start is None else _pack(start[chunk])
        solved = solve_stacked(
            np.ascontiguousarray(stacked), offsets, weights[chunk], caps, checked, warm
        )
        rates[chunk], bounds[chunk] = solved.nats / math.log(2), solved.bounds
        statuses[chunk], iterations[chunk] = solved.designs.statuses, solved.designs.iterations
        edges = solved.designs.edges
        served[chunk] = np.diff(edges)
        b, k, stream = np.nonzero(np.arange(width) < served[chunk][..., None])
        beams = solved.precoders[b, edges[b, k] + stream].conj()
        precoders[chunk[b], k, :, stream] = beams * amplitudes[chunk[b], None]

    rows = users * size
    length = min(_CHUNK_BYTES / (16 * rows * (rows + transmit)), _CHUNK_PROBLEMS)
    lanes = threads.limit()
    pieces = min(lanes * math.ceil(count / max(length, 1) / lanes), count)
    chunks = np.array_split(np.arange(count), pieces) if count else []
    with pools.serial_blas():
        threads.spread(solve_chunk, chunks, count * 100 * (16 * rows**3 + 4e4 * users))
    weighted = (weights * rates).sum(axis=1)
    return BatchResult(
        precoders, rates, rates.sum(axis=1), weighted, bounds, served, statuses, iterations
    )


def _broadcast(name: str, value: Any, shape: tuple[int, ...], sign: _checks.Sign) -> Array:
    array = _checks.reals(name, value, sign)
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
        _checks.check_streams(k, most, caps)
    return start


def _pack(precoders: Array) -> tuple[Array, Array]:
    """The non-zero columns of (B, K, Nt, d) as rows of ``V^H``, and their stream edges."""
    count, _, transmit, _ = precoders.shape
    used = precoders.any(axis=2)
    edges = np.pad(used.sum(axis=2).cumsum(axis=1), ((0, 0), (1, 0)))
    rows = np.zeros((count, edges.max(), transmit), complex)
    rows[np.arange(edges.max()) < edges[:, -1:]] = precoders.mT[used].conj()
    return rows, edges
