"""`prepare`, and the public face of a reduced channel."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._checks import Array, check_version, raised, read_only
from ..runtime import pools
from ..scenario import Scenario, checked_scenario
from ..settings import Settings, takes
from . import stored
from .methods import method_named
from .reduced import Reduced, reduce


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """A prepared channel, made by `prepare`; pass it to `solve` as ``channel=``.

    Attributes
    ----------
    scenario : Scenario
        The one that it was prepared for.
    accuracy : float
    """

    scenario: Scenario
    accuracy: float
    _reduced: Reduced

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._reduced.method.name

    @cached_property
    def matrices(self) -> list[Array]:
        """An ordinary MIMO channel H_k (modes of user k, N) with the same rates, for `wmmse`.

        The power is the current budget, and the noise is the noise variance.
        """
        gram = self._reduced.gram
        norms = np.sqrt(gram.diagonal().real).clip(1e-150)
        with pools.serial_blas():
            factor, pivots, rank, _ = lapack.zpstrf(gram / np.outer(norms, norms), lower=True)
        stacked = np.empty((len(norms), max(rank, 1)), complex)
        stacked[pivots - 1] = np.tril(factor)[:, : max(rank, 1)]
        return np.split(read_only(stacked * norms[:, None]), self._reduced.offsets[1:-1])

    def __repr__(self) -> str:
        return f"Channel(method={self.method!r}, modes={self._reduced.sizes})"

    def __getstate__(self) -> stored.Stored:
        return stored.store(self._reduced)

    def __setstate__(self, state: stored.Stored | dict[str, Any]) -> None:
        if isinstance(state, dict):  # 0.1.0 pickled its fields
            names = "scenario", "accuracy", "_method", "_modes", "_gram"
            reduced = Reduced.of_modes(*(state[name] for name in names))
        else:
            check_version(state[0]["format_version"], stored.FORMAT_VERSION, "this pickle")
            reduced = stored.restore(*state)
        vars(self).update(vars(wrap(reduced)))


def wrap(reduced: Reduced) -> Channel:
    """The public face of a channel."""
    return Channel(reduced.scenario, reduced.accuracy, reduced)


def unwrap(channel: Channel) -> Reduced:
    """The inverse of `wrap`."""
    return channel._reduced


@takes("channel")
def prepare(scenario: Scenario, method: str = "functional", **settings: Any) -> Channel:
    """Do the part of `solve` that depends only on the geometry.

    The result serves any weights and precoder, and any budget and noise whose ratio is at most
    this scenario's. So prepare for the largest budget; `solve` prepares again for a larger one.

    Parameters
    ----------
    scenario : Scenario
    method : {"functional", "fourier", "spda"}
    """
    checked, hardware = Settings(**settings), method_named(method, settings)
    hardware.doubt(checked_scenario(scenario))
    with pools.serial_blas():
        (outcomes,) = reduce([scenario], hardware, checked.accuracy, checked.memory_limit)
    return wrap(raised(outcomes[0]))
