"""`solve`: from its arguments to checked settings."""

from typing import Any

from . import _checks, pipeline
from .channel.functional import Functional
from .channel.methods import method_named
from .channel.prepared import Channel, unwrap
from .runtime import pools
from .scenario import Scenario, checked_scenario, same_geometry
from .settings import PRECODERS, Settings, takes
from .solution import Solution


@takes("solve")
def solve(
    scenario: Scenario,
    method: str | None = None,
    precoder: str = "wmmse",
    *,
    accuracy: float | None = None,
    **settings: Any,
) -> Solution:
    """Design beamformers that maximise the weighted sum rate within the current budget.

    Parameters
    ----------
    scenario : Scenario
    method : {"functional", "fourier", "spda"}
        The default is "functional", or that of `channel`.
    precoder : {"wmmse", "zf", "mmse", "mrt"}
    accuracy : float
        Relative error allowed in the reported sum rate: 1e-5 by default, or that of `channel`.
    """
    request = _request(checked_scenario(scenario), method, precoder, accuracy, settings)
    with pools.serial_blas():
        return pipeline.run(request)


def _request(
    scenario: Scenario, name: str | None, precoder: str, accuracy: Any, keywords: dict[str, Any]
) -> pipeline.Request:
    channel = keywords.get("channel")
    if channel is None:
        method = method_named("functional" if name is None else name, keywords)
    else:
        method = _method_of(channel, scenario, name, keywords)
    if accuracy is None:
        accuracy = Settings.accuracy if channel is None else channel.accuracy
    settings = Settings(accuracy, **keywords)
    iterative = settings.start is not None or settings.algorithm != Settings.algorithm
    if _checks.choice("precoder", precoder, PRECODERS) != "wmmse" and iterative:
        raise ValueError(f"start and algorithm apply to precoder='wmmse', not {precoder!r}")
    if settings.grid is not None and not method.complete:
        raise ValueError(f"grid applies to method='functional', not {method.name!r}")
    method.doubt(scenario)
    return pipeline.Request(scenario, method, precoder, settings)


def _method_of(
    channel: Channel, scenario: Scenario, name: str | None, keywords: dict[str, Any]
) -> Functional:
    """The method of a caller's channel, which must agree with the other arguments."""
    if not isinstance(channel, Channel) or not same_geometry(channel.scenario, scenario):
        raise ValueError(
            "channel must come from prepare() for this scenario's wavelength, bs and users"
        )
    method = unwrap(channel).method
    asked = method_named(method.name if name is None else name, keywords)
    if asked not in (method, type(method)()):
        raise ValueError(
            f"channel was prepared for {method}, not {asked}; prepare one for each method"
        )
    return method
