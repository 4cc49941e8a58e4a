"""What every result reports."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ._support.arrays import Array, Frozen, Reals, read_only
from .solver.problems import STATUS_OF, Problems
from .status import Status


@dataclass(frozen=True, eq=False, repr=False)
class Report(Frozen):
    """Rates in bit/s/Hz, and how the solver reached them.

    Attributes
    ----------
    rates : (K,)
        What the returned beamformers achieve.
    sum_rate, weighted_sum_rate : float
    upper_bound : float
        On the weighted sum rate of any precoder.
    streams : (K,) int
        Each user's number of streams, d_k. It is 0 for a user who is not served.
    status : Status
    iterations : int
        Those of the ascent that won.
    history : (iterations,)
        The weighted sum rate after each.
    """

    rates: Array
    sum_rate: float
    weighted_sum_rate: float
    upper_bound: float
    streams: Array
    status: Status
    iterations: int
    history: Array

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(sum_rate={self.sum_rate:.6g}, upper_bound="
            f"{self.upper_bound:.6g}, streams={self.streams.tolist()}, status='{self.status}')"
        )


def reports(problems: Problems, bounds: Reals) -> Iterator[dict[str, Any]]:
    """The fields of a `Report`, for each problem of a batch. `bounds` (B,) are in bit/s/Hz."""
    users, table = problems.users, problems.table
    rates, units = read_only(users["rate"] / math.log(2)), table["weight_unit"]
    streams, weighted_rates = read_only(users["streams"].copy()), users["weight"] * rates
    weighted_sums = (problems.sum_over_users(weighted_rates) * units).tolist()
    sums, states = problems.sum_over_users(rates).tolist(), table["state"].tolist()
    for b, (span, unit) in enumerate(zip(problems.spans, units.tolist(), strict=True)):
        history, weighted = problems.history(b) * (unit / math.log(2)), weighted_sums[b]
        if history.size:
            # The ascent records the dual uplink's rate, which the returned beamformers meet or
            # pass. It is higher only by rounding, or when a very low SNR was raised for the design.
            if history[-1] > weighted:
                history *= weighted / history[-1]
            history[-1] = weighted
        yield {
            "rates": rates[span],
            "sum_rate": sums[b],
            "weighted_sum_rate": weighted,
            "upper_bound": float(bounds[b]),
            "streams": streams[span],
            "status": STATUS_OF[states[b]],
            "iterations": history.size,
            "history": history,
        }
