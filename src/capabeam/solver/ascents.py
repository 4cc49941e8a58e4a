"""One ascent for each of some problems of a batch, and the points where it can start."""

import numpy as np

from .._checks import Array
from ..kernels import ascent, revival, starts, woodbury
from ..kernels.batches import AscentArrays
from ..runtime import threads
from .problem import Problems

Seed = tuple[int, ...]

_REVIVALS = 6


class Ascents:
    """The state of the ascents; ascent r works on problem ``owners[r]``."""

    def __init__(self, problems: Problems, owners: Array, limit: int, room: int = 0) -> None:
        count, streams = len(owners), max(problems.max_streams, room)
        self.problems, self.owners = problems, owners
        self.uplinks = np.zeros((count, streams, problems.width), complex)
        self.edges = np.zeros((count, len(problems.offsets)), np.int64)
        self.coefficients = np.empty((count, streams, problems.offsets[-1]), complex)
        self.histories = np.empty((count, limit))
        self.counts = np.zeros(count, np.int64)
        self.states = np.full(count, ascent.RUNNING, np.int64)
        self._each = np.arange(count)
        self.arrays = AscentArrays(*(getattr(self, name) for name in AscentArrays._fields))

    @property
    def rates(self) -> Array:
        """The latest weighted sum rate of each ascent."""
        return self.histories[self._each, self.counts - 1]

    def is_short_by(self, gap: float) -> Array:
        """Which ascents are further than this fraction from the bound."""
        return self.rates < (1 - gap) * self.problems.bounds[self.owners]

    def climb(self, limit: int, tolerance: float) -> "Ascents":
        """Iterate until each ascent has stopped or has `limit` iterations."""
        p = self.problems
        threads.interruptibly(
            lambda: ascent.climb(p.arrays, self.arrays, limit, tolerance, threads.cancel_flag()),
            p.iteration_work * limit * len(self.owners),
        )
        return self

    def finish(self, limit: int, tolerance: float) -> "Ascents":
        """Like `climb`, and revive streams wherever it converges with the gap still open."""
        for revivals in range(_REVIVALS + 1 if self.counts.min() < limit else 0):
            if ascent.RUNNING in self.states:
                self.climb(limit, tolerance)
            wanting = (self.states == ascent.CONVERGED) & (self.counts < limit)
            if revivals == _REVIVALS or not wanting.any():
                break
            wanting &= self.is_short_by(ascent.NARROW_GAP)
            if not wanting.any() or not self._revive(wanting):
                break
        return self

    def _revive(self, chosen: Array) -> bool:
        before = self.states.copy()
        revival.revive(self.problems.arrays, self.arrays, chosen)
        return bool((self.states != before).any())

    def adopt(self, rivals: "Ascents") -> None:
        """Take over the rivals that are ahead. `self` has one ascent for every problem."""
        # The margin keeps rounding from choosing between two ascents at the same optimum.
        ahead = (rivals.rates > self.rates[rivals.owners] * (1 + 1e-9)).nonzero()[0]
        if ahead.size:
            owners = rivals.owners[ahead]
            for name in ("uplinks", "edges", "coefficients", "counts", "states"):
                getattr(self, name)[owners] = getattr(rivals, name)[ahead]
            self.histories[owners, : rivals.histories.shape[1]] = rivals.histories[ahead]

    def from_eigenmodes(self) -> "Ascents":
        """Start from water-filling that ignores interference."""
        p = self.problems
        return self._from_powers(p.powers[self.owners], p.gains[self.owners])

    def from_best_user(self) -> "Ascents":
        """Start by serving only the user who would do best alone."""
        p = self.problems
        gains, best = p.gains[self.owners], p.alone[self.owners].argmax(axis=1)
        weights = np.where(np.arange(len(p.caps)) == best[:, None], 1.0, 0.0)
        return self._from_powers(starts.water_fill(gains, p.offsets, weights, p.caps)[0], gains)

    def from_selection(self, seed: Seed | None = None, blur: float = 0.0) -> "Ascents":
        """Start from greedy stream selection with zero forcing, under blurred weights."""
        p, weights = self.problems, self.problems.weights
        if blur:
            weights = weights * np.random.default_rng(seed).lognormal(0, blur, len(p.caps))
        starts.select_streams(
            p.grams, p.offsets, weights, p.caps, self.owners, self.uplinks, self.edges
        )
        return self

    def from_neighbour(self, best: "Ascents", change: int, seed: Seed) -> "Ascents":
        """Start from `best` with one user's weakest stream removed (-1), or a new one (+1)."""
        p, generator = self.problems, np.random.default_rng(seed)
        edges, rows = best.edges[self.owners], np.arange(self.uplinks.shape[1])
        streams, total = np.diff(edges) + change, edges[:, -1:] + change
        allowed = (streams >= 0) & (streams <= p.caps) & (total > 0) & (total <= p.max_streams)
        allowed &= p.weights[self.owners] > 0
        user = (allowed * generator.uniform(1, 2, len(p.caps))).argmax(axis=1)[:, None]
        shift = change * allowed.any(axis=1)[:, None]
        place = np.take_along_axis(edges, user + 1, axis=1)
        source = rows - shift * (rows >= place + np.minimum(shift, 0))
        self.uplinks[:] = best.uplinks[self.owners[:, None], source.clip(0, len(rows) - 1)]
        self.edges[:] = edges + shift * (np.arange(len(p.offsets)) > user)
        direction = generator.standard_normal(2 * p.width).view(complex)
        direction = direction * (np.arange(p.width) < p.sizes[user])
        direction *= np.sqrt(3 / total.clip(1)) / np.linalg.norm(direction, axis=1, keepdims=True)
        grown = np.flatnonzero(shift > 0)
        self.uplinks[grown, place[grown, 0]] = direction[grown]
        return self

    def from_random(self, seed: Seed) -> "Ascents":
        """Start from random streams. All ascents get the same, so none depends on its batch."""
        p, generator = self.problems, np.random.default_rng(seed)
        users = np.arange(len(p.caps)).repeat(p.caps)
        users = np.sort(generator.permutation(users)[: p.max_streams])
        draws = generator.standard_normal((len(users), 2 * p.width)).view(complex)
        draws *= np.arange(p.width) < p.sizes[users, None]
        self.uplinks[:, : len(users)] = draws * np.sqrt(p.weights[self.owners][:, users, None])
        self.edges[:] = np.searchsorted(users, np.arange(len(p.offsets)))
        return self

    def from_received(self, received: Array, edges: Array) -> "Ascents":
        """Start from the combiners that answer given beamformers."""
        p = self.problems
        self.edges[:] = edges
        for r, own in enumerate(edges):
            streams = own[-1]
            uplink = self.uplinks[r, :streams]
            woodbury.update_combiners(received[r, :streams], p.offsets, own, p.weights[r], uplink)
        return self

    def _from_powers(self, powers: Array, gains: Array) -> "Ascents":
        most = self.problems.max_streams
        if most < powers.shape[1]:
            weakest = np.argsort(-powers * gains, axis=1, kind="stable")[:, most:]
            np.put_along_axis(powers, weakest, 0.0, axis=1)
        starts.load_modes(powers, self.problems.offsets, self.uplinks, self.edges)
        return self
