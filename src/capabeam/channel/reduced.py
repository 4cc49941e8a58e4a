"""A scenario's channel, reduced to the Gram matrix of its users' modes."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import Array, read_only
from ..scenario import Scenario, caps_of, snr_of
from .basis import Basis, basis_of
from .beamformers import Beamformer, Sent, ample_rules, transmit
from .functional import Functional
from .modes import Shapes
from .series import Functions, Series

# As a fraction of the sides. It is off the axes, where a symmetric geometry has its zeros.
_ANCHOR = 0.11, 0.07


@dataclass(frozen=True, eq=False, repr=False)
class Reduced:
    """What a public `Channel` holds. `scenario` is the one that it was prepared for."""

    scenario: Scenario
    accuracy: float
    method: Functional
    sizes: list[int]  # each user's modes
    gram: Array
    find_shapes: Callable[[], Shapes]  # most solves never look at them
    # The inner products of `currents`, if the budget is in watts. Otherwise they are `gram`.
    current_gram: Array | None = None

    @classmethod
    def of_shapes(
        cls,
        scenario: Scenario,
        accuracy: float,
        method: Functional,
        shapes: Shapes,
        gram: Array,
        current_gram: Array | None = None,
    ) -> "Reduced":
        """From functions that are at hand."""
        sizes = [own.size for own in shapes.receive]
        return cls(scenario, accuracy, method, sizes, read_only(gram), lambda: shapes, current_gram)

    @cached_property
    def shapes(self) -> Shapes:
        """The modes as functions."""
        return self.find_shapes()

    @property
    def currents(self) -> Functions:
        """The conjugates of the beamformers that drive each mode best."""
        return self.shapes.currents or self.shapes.transmit

    @property
    def terms(self) -> list[Series]:
        """All that an integral of a beamformer against the modes must resolve."""
        return [*self.shapes.transmit.terms, *self.currents.terms]

    @property
    def nbytes(self) -> int:
        """Roughly the memory that it takes, in a solve or in a solution."""
        terms = () if self.current_gram is None else self.currents.terms
        return 8 * self.gram.nbytes + sum(term.coefficients.nbytes for term in terms)

    @cached_property
    def anchors(self) -> Array:
        """`currents` at the point that fixes phases, summed over the polarisations."""
        point = np.array([self.scenario.bs.size]) * _ANCHOR
        return self.currents.at(self.method, point)[0].sum(axis=0)

    @cached_property
    def basis(self) -> Basis:
        """An orthonormal basis of `currents`."""
        return basis_of(self.gram, self.sizes, self.anchors)

    @property
    def offsets(self) -> Array:
        """Where each user's rows of the Gram matrix begin, and where the last ends."""
        return np.cumsum([0, *self.sizes])

    def received(self, beamformers: Sequence[Beamformer]) -> Sent:
        """`beamformers.transmit`, to these modes."""
        return transmit(beamformers, self.shapes.transmit, ample_rules(self.terms, self.method))

    def currents_of(self, coefficients: Array, streams: Array, spent: Array) -> Array:
        """Each user's squared current, given its part of the budget."""
        if self.current_gram is None:
            return spent
        return users_parts(coefficients, self.current_gram, streams)

    def serves(self, scenario: Scenario, accuracy: float) -> bool:
        """Whether it has kept all that a scenario of the same geometry needs."""
        return (
            self.accuracy <= accuracy
            and all(map(operator.le, snr_of(scenario), snr_of(self.scenario)))
            and all(map(operator.ge, caps_of(scenario), caps_of(self.scenario)))
        )


def users_parts(rows: Array, gram: Array | None, streams: Array) -> Array:
    """The squared norm of each user's streams, by a Gram matrix or in an orthonormal basis."""
    each = np.vecdot(rows, rows if gram is None else rows @ gram).real
    return np.array([own.sum() for own in np.split(each, np.cumsum(streams)[:-1])])
