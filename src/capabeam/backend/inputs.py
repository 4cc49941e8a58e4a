"""Checks on channel matrices and starting precoders."""

from typing import Any

import numpy as np

from .._checks import Array, check_streams

MAX_SNR = 1e25
_MAX_ROWS = 8192


def numeric(name: str, value: Any, axes: tuple[str, ...]) -> Array:
    """Return a real or complex array with these axes, without copying it."""
    layout = f"({', '.join(axes)})"
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged; it must be an array of shape {layout}") from None
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold real or complex numbers, got dtype {array.dtype}")
    if array.ndim != len(axes):
        raise ValueError(f"{name} must have shape {layout}, got {array.shape}")
    for axis, (label, length) in enumerate(zip(axes, array.shape, strict=True)):
        if length == 0 and label not in ("B", "d"):
            raise ValueError(f"{name} is empty along axis {axis} ({label}): shape {array.shape}")
    return array


def user_matrices(channels: Any) -> Any:
    """Return a finite (K, Nr, Nt) array, or a list of finite (Nr_k, Nt) arrays."""
    if not isinstance(channels, list | tuple):
        matrices: Any = numeric("channels", channels, ("K", "Nr", "Nt"))
        if np.isfinite(matrices).all():
            return matrices
    elif not channels:
        raise ValueError("channels must hold at least one user's (Nr, Nt) matrix")
    else:
        matrices = [
            numeric(f"the channel of user {k}", matrix, ("Nr", "Nt"))
            for k, matrix in enumerate(channels)
        ]
    for k, matrix in enumerate(matrices):
        if matrix.shape[1] != matrices[0].shape[1]:
            raise ValueError(
                f"the channel of user {k} has {matrix.shape[1]} transmit antennas along axis 1, "
                f"but user 0 has {matrices[0].shape[1]}; each must be (Nr, Nt), with y = H x"
            )
        if not np.isfinite(matrix).all():
            row, column = np.argwhere(~np.isfinite(matrix))[0]
            raise ValueError(
                f"the channel of user {k} is {matrix[row, column]} at receive antenna {row} "
                f"(axis 0), transmit antenna {column} (axis 1); NaN and infinity must be removed"
            )
    return matrices


def check_rows(rows: int) -> None:
    """Refuse a problem whose Gram matrix would not fit."""
    if rows > _MAX_ROWS:
        raise ValueError(
            f"the users have {rows} receive dimensions in all, and the limit is {_MAX_ROWS}; "
            "check the axis order, (K, Nr, Nt), or schedule fewer users"
        )


def starting_precoders(start: Any, transmit: int, caps: Array) -> tuple[Array, Array]:
    """Return one problem's start as ``V^H`` (1, d, Nt), and its stream edges."""
    start = getattr(start, "precoders", start)
    if not isinstance(start, list | tuple | np.ndarray) or len(start) != len(caps):
        raise ValueError(f"start must hold one (Nt, d) precoder for each of {len(caps)} users")
    rows = []
    for k, given in enumerate(start):
        precoder = numeric(f"the start of user {k}", given, ("Nt", "d"))
        if len(precoder) != transmit or not np.isfinite(precoder).all():
            raise ValueError(
                f"the start of user {k} must be finite, with {transmit} transmit antennas along "
                f"axis 0; got shape {precoder.shape}"
            )
        rows.append(precoder[:, precoder.any(axis=0)].conj().T)
        check_streams(k, len(rows[-1]), caps)
    return np.vstack(rows).astype(complex)[None], np.cumsum([0, *map(len, rows)])[None]
