"""The users' modes as functions: ``h(r, s) = sum_m receive_m(r) transmit_m(s)``.

The kernels leave each mode as coefficients on its link's bases, and on the legs to any scatterers.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Complexes, Record, Records
from ...kernels.channel.records import ON_BS, ON_USER
from ...runtime.heap import Heap
from ...scenario import Scenario
from ..functions.geometry import Axis, axes_of
from ..functions.series import Functions, Series
from .links import bases_of, modes_of, on_legs_of
from .scatterers import series_of_legs


class ModeFunctions(NamedTuple):
    """All users' modes as functions, each user's strongest first.

    A user's receive functions are orthonormal, and its transmit functions orthogonal: in
    current, or under a budget in watts, in power. Only then do the `currents` that drive them best
    differ from them.
    """

    transmit: Functions
    receive: Sequence[Functions]
    currents: Functions | None = None

    @classmethod
    def direct(cls, pairs: Iterable[tuple[Series, Series]]) -> "ModeFunctions":
        """From each user's receive and transmit series, where it has only one path."""
        receive, transmit = zip(*pairs, strict=True)
        return cls(Functions(transmit), [Functions([term]) for term in receive])


def functions_of(scenario: Scenario, links: Records, legs: Records, heap: Heap) -> ModeFunctions:
    """One drop's modes, from its rows of the tables of links and of legs."""
    direct = ModeFunctions.direct(
        _series_of(link, heap, axes_of(scenario, k)) for k, link in enumerate(links)
    )
    if not len(legs):
        return direct
    legs = legs.reshape(len(links) + 1, -1)
    *on_users, on_bs = (
        [term.plain() for term in series_of_legs(scenario, legs, k, heap)] for k in range(len(legs))
    )
    each = zip(direct.receive, on_users, links, strict=True)
    receive = [own.plus(terms, on_legs_of(link, heap)[ON_USER]) for own, terms, link in each]
    return ModeFunctions(direct.transmit.plus(on_bs, on_legs_to_bs(links, heap)), receive)


def on_legs_to_bs(links: Records, heap: Heap) -> Complexes:
    """All modes' coefficients on the functions of the legs to the BS."""
    return np.vstack([on_legs_of(link, heap)[ON_BS] for link in links])


def _series_of(link: Record, heap: Heap, axes: tuple[Axis, ...]) -> tuple[Series, Series]:
    """The receive and the transmit functions of a link."""
    bases, (receive, transmit) = bases_of(link, heap), modes_of(link, heap)
    on_user, on_bs = Series(axes[:2], receive, bases[:2]), Series(axes[2:], transmit, bases[2:])
    return on_user.plain(), on_bs.plain()
