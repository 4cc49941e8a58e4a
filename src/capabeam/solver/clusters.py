"""A start for many lightly overlapping users: design for each group that overlaps, by itself.

Nearly all iterations go to the few users who share directions. A group's iterations cost a small
fraction of the whole problem's, and groups run side by side.
"""

import math
from collections.abc import Callable

import numpy as np

from .._checks import Array
from .problem import Problems

_OVERLAP = 0.1  # the sum of two users' squared correlations: about the nats that it costs
_USERS = 6


def start_from_clusters(
    problems: Problems, chosen: Array, design: Callable[[Problems], None]
) -> None:
    """Improve some problems' starts, which are water-filled modes. Each group keeps its power."""
    blocks: dict[int, list[Array]] = {}
    groups, grams, members = [], [], []
    for b in chosen:
        users = problems.users_of(b)
        rows = np.split(np.arange(len(problems.grams[b])), users["modes"].cumsum()[:-1])
        own = np.split(problems.uplink(b).copy(), users["streams"].cumsum()[:-1])
        loaded = {
            k: rows[k][abs(block).argmax(axis=1)] for k, block in enumerate(own) if len(block)
        }
        for group in _clusters(problems.grams[b], loaded):
            root, blocks[b] = math.hypot(*(np.linalg.norm(own[k]) for k in group)), own
            groups.append((b, group, root))
            grams.append(problems.grams[b][np.ix_(*[np.concatenate([rows[k] for k in group])] * 2)])
            members.append(users[group])
            members[-1]["design_amplitude"] *= root
    if not groups:
        return
    given = [
        np.concatenate([own[name] for own in members])
        for name in ("modes", "cap", "weight", "design_amplitude")
    ]
    parts = Problems(grams, list(map(len, members)), given)
    design(parts)
    for i, (b, group, root) in enumerate(groups):
        found = np.zeros((len(parts.uplink(i)), problems.table["width"][b]), complex)
        found[:, : parts.table["width"][i]] = root * parts.uplink(i)
        for k, block in zip(
            group, np.split(found, parts.users_of(i)["streams"].cumsum()[:-1]), strict=True
        ):
            blocks[b][k] = block
    for b, own in blocks.items():
        if sum(map(len, own)) <= problems.table["room"][b]:
            problems.users_of(b)["streams"], problems.table["warm"][b] = list(map(len, own)), True
            problems.uplink(b)[:] = np.vstack(own)


def _clusters(gram: Array, loaded: dict[int, Array]) -> list[list[int]]:
    """Join the users whose loaded modes overlap, the closest first. A group of all is none."""
    rows, edges = (
        np.concatenate([*loaded.values()]),
        np.cumsum([0, *map(len, loaded.values())])[:-1],
    )
    squares, gains = abs(gram[np.ix_(rows, rows)]) ** 2, gram.diagonal().real[rows]
    overlaps = np.add.reduceat(
        np.add.reduceat(squares / gains, edges, axis=1) / gains[:, None], edges
    )
    pairs = np.argwhere(np.tril(overlaps, -1) > _OVERLAP)
    groups = [[k] for k in loaded]
    for i, j in pairs[np.argsort(-overlaps[*pairs.T])]:
        if groups[i] is not groups[j] and len(groups[i]) + len(groups[j]) <= _USERS:
            one, other = groups[i], groups[j]
            one += other
            groups = [one if group is other else group for group in groups]
    distinct = (group for k, group in zip(loaded, groups, strict=True) if group[0] == k)
    return [group for group in distinct if 1 < len(group) < len(loaded)]
