"""The NumPy peer: fill all point users' channels at once, and give them to `wmmse_batch`.

It is what a user would write in place of `solve_batch`. The drops must share their BS, wavelength
and budget, with one polarisation at each end.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

import capabeam as cb

_ORDER = 20  # Gauss nodes a side, which resolve a BS of four wavelengths to about 1e-6


def _along(paths, wavelength, sent, received):
    """``received^T (I - d d^T / R^2) sent exp(-j 2 pi R / wavelength) / R``, from x, y and z."""
    squared = sum(d * d for d in paths)
    distance = np.sqrt(squared)
    wave = np.exp(distance * (-2j * np.pi / wavelength)) / distance
    lengthwise = sum(d * t for d, t in zip(paths, sent, strict=True)) / squared
    field = [t - lengthwise * d for d, t in zip(paths, sent, strict=True)]
    if received is None:
        return np.stack([part * wave for part in field], axis=2)
    return sum(p * part for p, part in zip(received, field, strict=True)) * wave


def _side(scenario, method):
    """Positions along a side of the BS, and what takes samples there to coordinates."""
    length, wavelength = scenario.bs.size[0], scenario.wavelength
    if method == "spda":
        count = math.ceil(2 * length / wavelength)
        x = (np.arange(count) - (count - 1) / 2) * wavelength / 2
        return x, np.full(count, math.sqrt(wavelength / math.sqrt(4 * math.pi)))
    t, w = np.polynomial.legendre.leggauss(_ORDER + 4 * (method == "fourier"))
    if method == "functional":
        return t * length / 2, np.sqrt(w * length / 2)
    terms = np.arange(-(highest := math.ceil(length / wavelength)), highest + 1)
    return t * length / 2, np.exp(1j * np.pi * np.outer(t, terms)) * w[:, None] * length**0.5 / 2


def solve_batch(scenarios, method="functional"):
    """The `BatchResult` for these drops."""
    first, count = scenarios[0], len(scenarios)
    wavelength, (x, weights) = first.wavelength, _side(first, method)
    sx, sy = x.repeat(len(x)), np.tile(x, len(x))
    users = np.array([[(user.center, user.rotation) for user in s.users] for s in scenarios])
    frames = Rotation.from_euler("XYZ", users[:, :, 1].reshape(-1, 3)).as_matrix()
    received = frames[:, :, 1].T.reshape(3, count, -1, 1)
    rx, ry, rz = centers = np.moveaxis(users[:, :, 0, :, None], 2, 0)
    channels = _along((rx - sx, ry - sy, rz), wavelength, (0, 1, 0), received)
    if first.scatterers:
        points = np.array([[one.center for one in s.scatterers] for s in scenarios])
        amplitudes = np.array([[one.amplitude for one in s.scatterers] for s in scenarios])
        cx, cy, cz = np.moveaxis(points[..., None], 2, 0)
        from_bs = _along((cx - sx, cy - sy, cz), wavelength, (0, 1, 0), None)
        to_users = _along(
            centers - np.moveaxis(points, 2, 0)[:, :, None], wavelength, received, None
        )
        to_users = (to_users * amplitudes[:, None, None]).swapaxes(2, 3)
        channels *= np.array([s.line_of_sight for s in scenarios]).reshape(count, -1, 1)
        channels += to_users.reshape(*users.shape[:2], -1) @ from_bs.reshape(count, -1, len(sx))
    channels = channels.reshape(count, -1, len(x), len(x))
    if weights.ndim == 1:
        channels *= np.outer(weights, weights) * (60 * np.pi / wavelength)
    else:
        channels = weights.T @ channels @ weights * (60 * np.pi / wavelength)
    channels = channels.reshape(*users.shape[:2], 1, -1)
    return cb.wmmse_batch(channels, first.current_budget, first.noise_variance)
