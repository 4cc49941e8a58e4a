"""The default driver. `kernels.designs` does its work."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._checks import Array
from ..kernels import designs
from ..kernels import search as kernels
from ..kernels.ascent import RUNNING
from ..kernels.woodbury import update_combiners
from ..runtime import threads
from ..settings import Settings
from .clusters import start_from_clusters
from .problem import Problems

# What the users receive of a start at unit power, before their amplitudes; and its stream edges.
Warm = tuple[Array, Array] | None

_ITERATIONS = 1000
# Floating-point operations for one ascent. Counting these, not seconds, bounds the time of a
# large problem and keeps its result deterministic.
_ASCENT_WORK = 5e11
_WORTH_CLUSTERS = 3e5  # an iteration, times the gap to the bound


def search(
    problems: Problems, settings: Settings, starts: Sequence[Warm] = (), climbing: bool = False
) -> None:
    """Give each problem the design with the highest weighted sum rate that is found.

    If it is only `climbing`, it makes no search over the streams.
    """
    table, effort = problems.table, -1 if climbing else settings.effort
    work, budget = table["work"], _ASCENT_WORK * 4 ** max(effort - 1, 0)
    limits = [
        settings.max_iterations or min(max(int(budget / w), 8), _ITERATIONS) for w in work.tolist()
    ]
    problems.make_room(limits, [0 if start is None else start[1][-1] for start in starts])
    for b, start in enumerate(starts):
        if start is not None:
            _start_from(problems, b, *start)
    users, heap, tolerance = problems.users, problems.heap, settings.tolerance
    wide = problems.wide()
    # Clusters would have to share the cores with BLAS's threads, which spin after their work.
    first = [own and len(problems.users_of(b)) <= 3 for b, own in enumerate(wide)]
    threads.share(designs.start, work.tolist(), table, users, tolerance, wide=first, heap=heap)
    if np.count_nonzero(table["state"]) == len(table):
        return
    gaps, work = table["gap"], work * (table["state"] == RUNNING)
    light = (work * gaps > _WORTH_CLUSTERS) & (gaps < 2 * kernels.CROWDED) & (table["warm"] == 0)
    if np.count_nonzero(light):
        start_from_clusters(
            problems, light.nonzero()[0], partial(search, settings=settings, climbing=True)
        )
    work *= np.minimum(table["limit"], 5 + 1000 * gaps)
    arguments = table, users, effort, tolerance, settings.seed % 2**63
    threads.share(kernels.search, work.tolist(), *arguments, wide=wide, heap=heap)


def _start_from(problems: Problems, b: int, received: Array, edges: Array) -> None:
    """Start from the combiners that answer given beamformers."""
    users, problems.table["warm"][b] = problems.users_of(b), edges[-1] > 0
    users["streams"] = np.diff(edges)
    uplink = problems.uplink(b)
    uplink[:] = 0
    received = np.ascontiguousarray(received * problems.amplitudes(b, "design_amplitude"))
    offsets = np.cumsum([0, *users["modes"]])
    update_combiners(received, offsets, edges, users["weight"].copy(), uplink)
