"""A scenario's whole channel, resolved to rounding: for judging, and for pictures."""

import numpy as np

from .._checks import Array
from ..runtime.heap import Heap
from ..scenario import Scenario, noise_of, scatterers_of
from . import limits, paths
from .functional import Functional
from .geometry import axes_of
from .links import bases_of, expand_whole, expansion_of, given_rows, surveyed
from .modes import as_seen, on_user
from .series import Functions, Series


class Whole:
    """All paths, and no modes.

    `transmit` has a function for each orthonormal coordinate of each user's direct path, and then
    those of the legs to the scatterers.
    """

    def __init__(self, scenario: Scenario, method: Functional, memory_limit: float) -> None:
        limits.check_memory(method.workspace(scenario), memory_limit)
        self.scenario, self.links, self.heap = scenario, surveyed(given_rows(scenario)), Heap()
        links, heap, mixed = self.links, self.heap, bool(scatterers_of(scenario))
        expand_whole(links, heap, memory_limit)
        terms, inverses = [], []
        for k, link in enumerate(links):
            axes, bases, fields = (
                axes_of(scenario, k),
                bases_of(link, heap),
                expansion_of(link, heap),
            )
            sides = [as_seen(method, axes[i], bases[i], mixed) for i in (0, 1)]
            fields = (
                fields.reshape(-1, *fields.shape[3:]) if method.complete else on_user(fields, sides)
            )
            terms.append(Series(axes[2:], fields, bases[2:]))
            inverses.append([side.inverse for side in sides])
        self.splits = np.cumsum([len(term.coefficients) for term in terms])
        self.scattered: list[Array] = []  # each user's coordinates of its paths
        if mixed:
            self.legs = paths.expanded_legs(scenario, method, 0.0, heap, memory_limit)
            terms += paths.series_of_legs(scenario, self.legs, -1, heap)
            found = zip(
                paths.paths_of(scenario, self.legs, links, heap, method), inverses, strict=True
            )
            self.scattered = [
                own.ends[0].split(both).both * own.weights[:, None] for own, both in found
            ]
        self.transmit = Functions(terms)

    def heard(self, received: Array) -> list[Array]:
        """From what `transmit` receives to what each user does, in units of its noise."""
        *heard, scattered = np.split(received, self.splits, axis=1)
        for k, coordinates in enumerate(self.scattered):
            heard[k], direct = scattered @ coordinates.conj(), heard[k]
            heard[k][:, : direct.shape[1]] += direct
        return list(map(np.divide, heard, np.sqrt(noise_of(self.scenario))))

    def fields(self, received: Array, k: int) -> list[Series]:
        """Each stream's field on a user of the functional method, as a sum of series."""
        *direct, scattered = np.split(received.conj(), self.splits, axis=1)
        link, axes = self.links[k], axes_of(self.scenario, k)
        own = direct[k].reshape(len(received), *expansion_of(link, self.heap).shape[:3])
        terms = [Series(axes[:2], own, bases_of(link, self.heap)[:2])]
        if self.scattered:
            legs = Functions(paths.series_of_legs(self.scenario, self.legs, k, self.heap))
            terms += legs.combined(scattered * paths.weights_of_paths(self.scenario))
        return terms
