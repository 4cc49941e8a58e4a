"""The designers of the closed-form precoders, which `kernels.wmmse.closed_forms` defines.

For rate targets, water-filling chooses the modes and their powers as if no user interfered. Each
user is then scaled until its true rate is right.
"""

from typing import Any

import numpy as np

from ..kernels.wmmse.closed_forms import Form, design_in_closed_form
from ..kernels.wmmse.records import Objective, State
from ..kernels.wmmse.targets import MET
from ..runtime import threads
from . import targets
from .problems import Problems

# For the least power, the regularised inverse is formed again for what the last one spent, while
# that saves this share. Three times is usual.
_LEAST_SAVING, _MOST_TIMES = 1e-4, 12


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
    errors, table = _in_closed_form(problems, form), problems.table
    objective = table["objective"][0]
    if objective == Objective.SUM_RATE:
        return errors
    targets.set_powers(problems)
    if (short := np.flatnonzero(table["fraction"] < MET)).size:
        # Interference has put the floors out of reach. For their largest common fraction,
        # water-filling may choose other modes.
        fairest = problems.part(short)
        fairest.table["objective"] = Objective.MAX_MIN
        _try_instead(problems, short, fairest, form)
    if form == Form.REGULARISED and objective == Objective.LEAST_POWER:
        chosen = np.flatnonzero((table["fraction"] >= MET) & (table["budget_share"] > 0))
        for _ in range(_MOST_TIMES):
            if chosen.size:
                again = problems.part(chosen)
                again.table["budget_share"] = table["budget_share"][chosen]
                chosen = chosen[_try_instead(problems, chosen, again, form) > _LEAST_SAVING]
    targets.mark_infeasible(problems)
    return errors


def _try_instead(problems: Problems, chosen: Any, candidates: Problems, form: Form) -> Any:
    """Design the `candidates`, and keep those that are better. Return the relative gains."""
    refused = list(_in_closed_form(candidates, form))
    candidates.table["objective"] = problems.table["objective"][chosen]
    targets.set_powers(candidates)
    candidates.table["fraction"][refused] = 0.0
    return targets.keep_better(problems, chosen, candidates)


def _in_closed_form(problems: Problems, form: Form) -> dict[int, Exception]:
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
