"""The designers of the closed-form precoders, which `kernels.wmmse.closed_forms` defines."""

from typing import Any

import numpy as np

from ..kernels.wmmse.closed_forms import Form, design_in_closed_form
from ..kernels.wmmse.records import State
from ..runtime import threads
from .problems import Problems


def matched(problems: Problems, *_: Any) -> dict[int, Exception]:
    """Maximum-ratio transmission on the modes that water-filling serves, at its powers."""
    return _design(problems, Form.MATCHED)


def regularised(problems: Problems, *_: Any) -> dict[int, Exception]:
    """Like `matched`, along the columns of ``H^H (H H^H + d I)^-1`` for the d served modes."""
    return _design(problems, Form.REGULARISED)


def zero_forcing(problems: Problems, *_: Any) -> dict[int, Exception]:
    """Block diagonalisation, with weighted water-filling over what remains of each channel."""
    return _design(problems, Form.ZERO_FORCING)


def _design(problems: Problems, form: Form) -> dict[int, Exception]:
    table, nulled_users = problems.table, np.full(len(problems), -1)
    problems.reserve(0, table["allowed_streams"])
    table["state"] = State.CLOSED_FORM
    arguments = table, problems.users, form.value, nulled_users
    threads.share(
        design_in_closed_form, table["work"], *arguments, wide=problems.wide(), heap=problems.heap
    )
    return {
        b: ValueError(
            f"zero forcing is impossible: the channel of users[{k}] lies within those of the "
            "other users (they coincide, or outnumber what the BS can resolve), so nulling "
            "them nulls it too; use precoder='mmse' or 'wmmse', or remove a user"
        )
        for b, k in enumerate(nulled_users.tolist())
        if k >= 0
    }
