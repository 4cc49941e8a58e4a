"""`solve`: from its arguments to checked settings."""

from typing import Any

from . import _checks, pipeline
from ._names import name_of
from .channel.functional import Functional
from .channel.limits import check_watts
from .channel.methods import method_named
from .channel.prepared import Channel, unwrap
from .runtime import pools
from .scenario import Scenario, checked_scenario, same_geometry
from .schemes import Scheme
from .settings import PRECODERS, Settings, takes
from .solution import Solution, channel_of

_FOREIGN = (
    "channel must come from prepare() for this scenario's method and geometry, and for its kind "
    "of budget and surface_resistance"
)


@takes("solve")
def solve(
    scenario: Scenario,
    method: str | None = None,
    precoder: str | Scheme = "wmmse",
    *,
    accuracy: float | None = None,
    **settings: Any,
) -> Solution:
    """Design beamformers that maximise the weighted sum rate within the budget.

    Parameters
    ----------
    scenario : Scenario
    method : {"functional", "fourier", "spda"}
        The default is "functional", or that of `channel`.
    precoder : {"wmmse", "zf", "mmse", "mrt"}, or callable
        ``precoder(scenario, channel)`` is your own scheme. It gets a `Channel`, and returns K
        matrices V_k (N, d_k) for `channel.matrices`, within the budget. They are not rescaled.
    accuracy : float
        Relative error allowed in the reported sum rate: 1e-5 by default, or that of `channel`.
    """
    channel, start = settings.get("channel"), settings.get("start")
    request = request_of(method, precoder, accuracy, settings, channel)
    drop = drop_of(request, scenario, channel, start)
    with pools.serial_blas():
        ((_, outcome),) = pipeline.run(request, [drop])
    return _checks.raised(outcome)


def request_of(
    name: str | None, precoder: Any, accuracy: Any, keywords: dict[str, Any], channel: Any = None
) -> pipeline.Request:
    """Check what all drops share. A `channel` supplies the method and the accuracy."""
    if channel is None:
        method = method_named("functional" if name is None else name, keywords)
    else:
        method = _method_of(channel, name, keywords)
    if accuracy is None:
        accuracy = Settings.accuracy if channel is None else channel.accuracy
    settings = Settings(accuracy, **keywords)
    iterative = settings.start is not None or settings.algorithm != Settings.algorithm
    name = (
        name_of(precoder) if callable(precoder) else _checks.choice("precoder", precoder, PRECODERS)
    )
    if name != "wmmse" and iterative:
        raise ValueError(f"start and algorithm apply to precoder='wmmse', not {name!r}")
    if settings.grid is not None and callable(precoder):
        raise ValueError(
            f"grid applies to the built-in precoders, not {name!r}; drop one of the two"
        )
    if settings.grid is not None and not method.complete:
        raise ValueError(f"grid applies to method='functional', not {method.name!r}")
    return pipeline.Request(method, precoder, settings)


def drop_of(
    request: pipeline.Request, scenario: Scenario, channel: Any, start: Any
) -> pipeline.Drop:
    """Check one scenario, and find it a channel: the caller's, or that of its start."""
    request.method.doubt(checked_scenario(scenario))
    if scenario.power_budget is not None:
        check_watts(scenario, request.settings.accuracy, request.settings.grid)
    known = channel_of(start) if isinstance(start, Solution) else None
    if channel is not None:
        known = unwrap(channel) if isinstance(channel, Channel) else None
    if known and known.method == request.method and same_geometry(known.scenario, scenario):
        return pipeline.Drop(scenario, known, start)
    if channel is not None:
        raise ValueError(_FOREIGN)
    return pipeline.Drop(scenario, None, start)


def _method_of(channel: Channel, name: str | None, keywords: dict[str, Any]) -> Functional:
    """The method of a caller's channel, which must agree with the other arguments."""
    if not isinstance(channel, Channel):
        raise ValueError(_FOREIGN)
    method = unwrap(channel).method
    asked = method_named(method.name if name is None else name, keywords)
    if asked not in (method, type(method)()):
        raise ValueError(
            f"channel was prepared for {method}, not {asked}; prepare one for each method"
        )
    return method
