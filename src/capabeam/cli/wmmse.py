"""``capabeam wmmse``."""

import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.batch import BatchResult, wmmse_batch
from ..backend.single import wmmse
from ..io import arrays
from ..io.channels import read_channels
from ..io.files import check_output
from . import common
from .common import Arguments

FORMAT_VERSION = 1


def register(commands: Any) -> None:
    """Add the command."""
    parser = common.add_command(commands, "wmmse", run)
    add = parser.add_argument
    add("channels", help="a .mat (v5 to v7.3), .npy or .npz file, with y = H x")
    add("--axes", help="the order as you index it, such as Nr,Nt,K (default K,Nr,Nt; B is a batch)")
    add("--variable", metavar="NAME", help="which array, if the file holds several")
    add("--power", type=float, default=1.0, help="linear, not dB (default 1)")
    add("--noise", type=float, nargs="+", help="variance: one, or one a user (default 1)")
    add("--weights", type=float, nargs="+", metavar="W", help="one a user")
    add("--streams", type=int, nargs="+", metavar="D", help="cap: one, or one a user")
    common.add_settings(parser, "solver")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--out", metavar="FILE", help="write the precoders and rates to .npz or .mat")


def run(options: Arguments) -> None:
    """Design precoders for channel matrices in a file."""
    if options.out:
        check_output(options.out, arrays.SUFFIXES)
        if Path(options.out).resolve() == Path(options.channels).resolve():
            raise ValueError(
                f"--out would overwrite the channels in {options.out}; name another file"
            )
    file = read_channels(options.channels, options.variable, options.axes)
    print(file.echo, file=sys.stderr)
    keywords = common.given(options, ("power", "noise", "weights", "streams"))
    keywords |= common.given_settings(options, "solver")
    watch = common.Stopwatch()
    with watch.running():
        result = (wmmse_batch if file.batched else wmmse)(file.channels, **keywords)

    if isinstance(result, BatchResult):
        precoders, text = result.precoders, _describe_batch(result)
        record = {name: value for name, value in vars(result).items() if name != "precoders"}
    else:
        shares = [np.linalg.norm(v) ** 2 / options.power for v in result.precoders]
        record = common.record_of(result, shares)
        widest = result.streams.max()
        precoders = np.array(
            [np.pad(v, ((0, 0), (0, widest - v.shape[1]))) for v in result.precoders]
        )
        text = common.describe(record | watch.record)
    if options.out:
        arrays.write_arrays(
            options.out, record | {"precoders": precoders, "format_version": FORMAT_VERSION}
        )
    if options.json:
        plain = {name: _without_nan(value) for name, value in record.items()}
        text = json.dumps(plain | watch.record | {"read": file.echo}, indent=2)
    print(text)


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, so the rates of an invalid problem are null."""
    entries = np.array(value, object)
    entries[entries != entries] = None
    return entries.tolist()


def _describe_batch(result: BatchResult) -> str:
    solved = result.sum_rate[np.isfinite(result.sum_rate)]
    if not solved.size:
        raise ValueError(
            "the batch has no valid problem; remove NaN and infinity from the channels"
        )
    statuses = ", ".join(f"{n} {status}" for status, n in Counter(result.status.tolist()).items())
    return (
        f"sum rate     mean {solved.mean():.7g} bit/s/Hz over {solved.size} problems, "
        f"from {solved.min():.7g} to {solved.max():.7g}\nstatus       {statuses}"
    )
