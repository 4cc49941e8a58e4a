"""Channel matrices from a file, in a stated axis order."""

import re
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .arrays import Variable, read_variables
from .files import FileName

_AXES = ("B", "K", "Nr", "Nt")
_DEFAULTS = {2: ["K", "Nt"], 3: ["K", "Nr", "Nt"], 4: ["B", "K", "Nr", "Nt"]}


class ChannelFile(NamedTuple):
    """Channels for `wmmse_batch` if `batched`, else for `wmmse`, and how they were read."""

    channels: Any
    batched: bool
    echo: str


def read_channels(path: FileName, variable: str | None, axes: str | None) -> ChannelFile:
    """Read a channel; `axes` is like "Nr,Nt,K", as the file's author indexes it."""
    variables, kind = read_variables(path)
    name = _chosen(path, variables, variable)
    stored, source = variables[name], f"{name!r} from {path} ({kind})"
    order = None if axes is None else _parse_axes(axes)
    if isinstance(stored, list):
        order = order or ["Nr", "Nt"]
        if sorted(order) != ["Nr", "Nt"]:
            raise ValueError(f"{source} is a cell for each user, so axes must be Nr,Nt or Nt,Nr")
        cells = [cell if order[0] == "Nr" else cell.T for cell in stored]
        shapes = ", ".join(str(cell.shape) for cell in cells)
        return ChannelFile(
            cells, False, f"read {source} as K={len(cells)} cells (Nr, Nt): {shapes}"
        )

    order = order or _DEFAULTS.get(stored.ndim, [])
    shape = stored.shape
    if kind.startswith("MATLAB"):  # which drops trailing axes of length 1
        shape += (1,) * (len(order) - stored.ndim)
    if len(order) != len(shape) or not order:
        raise ValueError(
            f"{source} has shape {stored.shape}; give one of B, K, Nr and Nt for each of its axes"
        )
    wanted = [axis for axis in _AXES if axis != "B" or axis in order]
    padded = order + [axis for axis in wanted if axis not in order]
    channels = stored.reshape(shape + (1,) * (len(padded) - len(order)))
    channels = channels.transpose([padded.index(axis) for axis in wanted])
    sizes = ", ".join(f"{axis}={channels.shape[i]}" for i, axis in enumerate(wanted))
    echo = f"read {source}, {stored.dtype} {stored.shape}, as {','.join(order)}: {sizes}"
    return ChannelFile(
        channels, "B" in order, echo + (" (the default order)" if axes is None else "")
    )


def _chosen(path: FileName, variables: dict[str, Variable], name: str | None) -> str:
    if name is not None:
        return _checks.choice("variable", name, variables)
    matrices = [key for key, v in variables.items() if isinstance(v, list) or np.size(v) > 1]
    if len(matrices) > 1:
        matrices = [key for key in matrices if _could_be_channel(variables[key])] or matrices
    if len(matrices) != 1:
        listed = ", ".join(variables) or "none"
        raise ValueError(
            f"cannot tell the channel in {path} (its arrays: {listed}); use --variable"
        )
    return matrices[0]


def _could_be_channel(value: Variable) -> bool:
    return isinstance(value, list) or np.squeeze(value).ndim > 1


def _parse_axes(text: str) -> list[str]:
    spellings = {axis.lower(): axis for axis in _AXES}
    words = re.findall(r"nr|nt|[^\s,x()]", text.lower())
    if not set(words) <= set(spellings) or len(set(words)) != len(words) or "nt" not in words:
        raise ValueError(
            f"axes must list Nt and any of B, K and Nr, each once, such as Nr,Nt,K; got {text!r}"
        )
    return [spellings[word] for word in words]
