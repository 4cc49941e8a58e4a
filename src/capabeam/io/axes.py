"""What each axis of a stored channel means: stated, by default, or as is likely."""

import itertools
import math
import re

from .._checks import Array
from .listing import Shape, from_parts

Order = list[str]

SIONNA = ["B", "K", "Nr", "B", "Nt", "B", "B"]
_LABELS = ("B", "K", "Nr", "Nt", "C")
_DEFAULTS = {2: "K,Nt", 3: "K,Nr,Nt", 4: "B,K,Nr,Nt"}
_USER_DEFAULTS = {1: "Nt", 2: "Nr,Nt", 3: "Nr,Nt,B", 4: "Nr,Nt,B,B"}
# The orders that people use, commonest first.
_USUAL = {
    1: "Nt",
    2: "K,Nt Nt,K",
    3: "Nr,Nt,K K,Nr,Nt B,K,Nt K,Nt,B Nt,K,B Nt,Nr,K K,Nt,Nr",
    4: "Nr,Nt,K,B B,K,Nr,Nt K,Nr,Nt,B Nt,Nr,K,B B,Nr,Nt,K B,K,Nt,Nr",
}
_USER_USUAL = {1: "Nt", 2: "Nr,Nt Nt,Nr Nt,B", 3: "Nr,Nt,B Nt,Nr,B B,Nr,Nt", 4: "Nr,Nt,B,B"}
_MAX_CHOICES = 10_000


def parse(text: str) -> Order:
    """The labels in text like "Nr,Nt,K"."""
    spellings = {label.lower(): label for label in _LABELS}
    words = re.findall(r"nr|nt|[^\s,x()]", text.lower())
    single = [word for word in words if word != "b"]
    if not set(words) <= set(spellings) or len(set(single)) != len(single) or "nt" not in words:
        raise ValueError(
            "axes must list Nt and any of B, K, Nr and C, each once except B, such as Nr,Nt,K; "
            f"got {text!r}"
        )
    return [spellings[word] for word in words]


def default(shape: Shape, one_user: bool) -> Order:
    """The order that is assumed, or none."""
    if len(shape) == 7 and shape[3] == 1 and not one_user:  # from one transmitter
        return SIONNA
    count = len(shape) if len(shape) <= 4 else len(shape) - shape.count(1)
    order = (_USER_DEFAULTS if one_user else _DEFAULTS).get(count)
    return order.split(",") if order else []


def fits(shape: Shape, order: Order, matlab: bool) -> list[Shape]:
    """The ways to give each label one length by skipping axes of length 1, likeliest first."""
    if matlab:  # which drops trailing axes of length 1
        shape += (1,) * (len(order) - len(shape))
    if not order or len(order) > len(shape):
        return []
    units = [axis for axis in reversed(range(len(shape))) if shape[axis] == 1]
    choices = itertools.islice(itertools.combinations(units, len(shape) - len(order)), _MAX_CHOICES)
    ways = dict.fromkeys(
        tuple(length for axis, length in enumerate(shape) if axis not in skipped)
        for skipped in choices
    )
    valid = [way for way in ways if "C" not in order or way[order.index("C")] == 2]
    # A label is rarely spent on one user or one transmit antenna.
    spent = [[way[order.index(x)] == 1 for x in ("Nt", "K") if x in order] for way in valid]
    return [way for way, waste in zip(valid, spent, strict=True) if waste == min(spent)]


def arrange(stored: Array, order: Order) -> Array:
    """An array with one axis a label as (B, K, Nr, Nt). The last B changes fastest."""
    if "C" in order:
        stored = from_parts(*(stored.take(part, order.index("C")) for part in (0, 1)))
        order = [label for label in order if label != "C"]
    ranked = sorted(range(len(order)), key=lambda axis: _LABELS.index(order[axis]))
    return stored.transpose(ranked).reshape(_sizes(stored.shape, order))


def _sizes(shape: Shape, order: Order) -> list[int]:
    pairs = list(zip(order, shape, strict=True))
    return [math.prod(n for label, n in pairs if label == wanted) for wanted in _LABELS[:4]]


def likely(shape: Shape, one_user: bool) -> list[str]:
    """The usual orders that make sense of this shape, likeliest first."""
    lengths = tuple(length for length in shape if length > 1)
    faults = {}
    for text in (_USER_USUAL if one_user else _USUAL).get(len(lengths), "").split():
        batch, users, receive, transmit = _sizes(lengths, text.split(","))
        crowded = users * receive > 2 * transmit or transmit > 1024
        # Among three axes, only a long one is taken for a batch.
        short = len(lengths) == 3 and not one_user and 1 < batch < 50
        faults[text] = (receive > transmit, crowded + short)
    return [text for text in faults if faults[text] == min(faults.values())]


def likely_with_parts(shape: Shape, one_user: bool) -> list[str]:
    """Likewise, if a first or last axis of 2 can be (real, imaginary)."""
    lengths = tuple(length for length in shape if length > 1)
    orders = []
    # A matrix of two rows is more often two users, or two antennas.
    if lengths[-1:] == (2,) and (len(lengths) > 2 or lengths[0] > 2):
        orders += [f"{text},C" for text in likely(lengths[:-1], one_user)[:2]]
    if lengths[:1] == (2,) and len(lengths) > 2:
        orders += [f"C,{text}" for text in likely(lengths[1:], one_user)[:2]]
    return orders
