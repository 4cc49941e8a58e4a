"""``capabeam wmmse``."""

import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._support import units
from .._support.doubts import doubt
from ..io import arrays
from ..io.channel_files.axes import LAYOUTS
from ..io.channel_files.reader import read_channels
from ..io.files import check_output
from ..solver.precoders import DEFAULT, PRECODERS
from . import common
from .common import Arguments

FORMAT_VERSION = 1
_OBJECTIVES = {
    "max_min": "least rate   mean {:.7g} bit/s/Hz",
    "least_power": "spent        mean {:.7g}",
}


def register(commands: Any) -> None:
    """Add the command."""
    parser = common.add_command(commands, "wmmse", run)
    add = parser.add_argument
    add("channels", help="a .mat (v5 to v7.3), HDF5, .npy, .npz, CSV or text file, with y = H x")
    add(
        "--axes",
        help="the order as you index it, such as Nr,Nt,K (default K,Nr,Nt); B is a batch, C is "
        "(real, imaginary), and axes of length 1 need no label. Or a layout: " + ", ".join(LAYOUTS),
    )
    add("--variable", metavar="NAME", help="which array; a.b.H reaches into structs and groups")
    add("--imag", metavar="NAME", help="the array that holds the imaginary part")
    add("--power", default="1", help="linear, or in W, mW, dBm, dBW or dB (default 1)")
    add(
        "--noise",
        nargs="+",
        default=["1"],
        help="variance, likewise: one, or one a user (default 1)",
    )
    add("--weights", type=float, nargs="+", metavar="W", help="one a user")
    add("--streams", type=int, nargs="+", metavar="D", help="cap: one, or one a user")
    add(
        "--min-rates", type=float, nargs="+", metavar="RATE", help="in bit/s/Hz: one, or one a user"
    )
    add("--precoder", choices=PRECODERS, help=f"default: {DEFAULT.name}")
    common.add_settings(parser, "solver")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--out", metavar="FILE", help="write the precoders and rates to .npz or .mat")


def run(options: Arguments) -> None:
    """Design precoders for channel matrices in a file."""
    from .. import BatchResult, wmmse, wmmse_batch

    if options.out:
        check_output(options.out, arrays.SUFFIXES)
        if Path(options.out).resolve() == Path(options.channels).resolve():
            raise ValueError(
                f"--out would overwrite the channels in {options.out}; name another file"
            )
    levels, conversions = _levels(options)
    file = read_channels(options.channels, options.variable, options.axes, options.imag)
    echo = "; ".join([file.echo, *conversions])
    print(echo, file=sys.stderr)
    keywords = levels | common.given(options, ("weights", "streams", "min_rates", "precoder"))
    keywords |= common.given_settings(options, "solver")
    watch = common.stopwatch()
    with watch.running():
        result = (wmmse_batch if file.batched else wmmse)(file.channels, **keywords)

    if isinstance(result, BatchResult):
        precoders, text = result.precoders, _describe_batch(result, options.objective)
        record = {name: value for name, value in vars(result).items() if value is not None}
        del record["precoders"]
    else:
        shares = [np.linalg.norm(v) ** 2 / levels["power"] for v in result.precoders]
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
        text = json.dumps(plain | watch.record | {"read": echo}, indent=2)
    print(text)


def _levels(options: Arguments) -> tuple[dict[str, Any], list[str]]:
    """The power and the noise as linear values, and what each unit was converted to."""
    given = [("power", options.power), *(("noise", text) for text in options.noise)]
    values, conversions = [], []
    for name, text in given:
        try:
            value = float(text)
        except ValueError:
            value = units.quantity(f"--{name}", text, "power")
            conversions.append(f"{name} {text} = {value:.6g}{' W' * units.is_in_watts(text)}")
        else:
            if value <= 0:
                raise ValueError(
                    f"--{name} {text} is not positive, and a bare number is linear; for decibels "
                    f"write --{name}={text}dBm, or --{name}={text}dB for a ratio"
                )
        values.append(value)
    levels = {units.is_in_watts(text): f"--{name} {text}" for name, text in given}
    if len(levels) == 2:
        doubt(
            f"{levels[True]} has an absolute unit but {levels[False]} has none, so it is taken "
            "relative to 1 W; give both in W, mW, dBm or dBW, such as --noise=-94dBm"
        )
    power, *noise = values
    return {"power": power, "noise": noise if noise[1:] else noise[0]}, conversions


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, so the rates of an invalid problem are null."""
    entries = np.array(value, object)
    entries[entries != entries] = None
    return entries.tolist()


def _describe_batch(result: Any, objective: str | None) -> str:
    solved = result.sum_rate[np.isfinite(result.sum_rate)]
    if not solved.size:
        raise ValueError(
            "the batch has no valid problem; remove NaN and infinity from the channels, or solve "
            "one of them alone to see why"
        )
    statuses = ", ".join(f"{n} {status}" for status, n in Counter(result.status.tolist()).items())
    values, of_objective = result.objective_value[result.status != "infeasible"], ""
    if objective in _OBJECTIVES and (values := values[np.isfinite(values)]).size:
        of_objective = (
            f"{_OBJECTIVES[objective].format(values.mean())} over {values.size} problems\n"
        )
    return (
        f"sum rate     mean {solved.mean():.7g} bit/s/Hz over {solved.size} problems, "
        f"from {solved.min():.7g} to {solved.max():.7g}\n{of_objective}status       {statuses}"
    )
