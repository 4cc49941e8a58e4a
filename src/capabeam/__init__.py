"""Sum-rate-optimal beamforming for multiuser continuous aperture arrays.

The names in `__all__`, here and in `capabeam.plots`, are the whole public interface.
"""

from ._doubts import InputWarning, ResolutionWarning
from ._version import __version__
from .backend.batch import BatchResult, wmmse_batch
from .backend.single import Result, wmmse
from .channel.grid import Grid, SampledChannel, sample_channel
from .channel.prepared import Channel, prepare
from .design import solve
from .evaluation import Evaluation, evaluate
from .io.scenarios import load_scenario
from .io.solutions import load_solution, save_solution
from .presets import paper_scenario
from .scenario import Aperture, PointAntenna, Scenario
from .solution import Solution
from .solver.problem import Status
from .sweep.results import Average, load_sweep
from .sweep.runner import run_sweep

__all__ = [
    "Aperture",
    "Average",
    "BatchResult",
    "Channel",
    "Evaluation",
    "Grid",
    "InputWarning",
    "PointAntenna",
    "ResolutionWarning",
    "Result",
    "SampledChannel",
    "Scenario",
    "Solution",
    "Status",
    "__version__",
    "evaluate",
    "load_scenario",
    "load_solution",
    "load_sweep",
    "paper_scenario",
    "prepare",
    "run_sweep",
    "sample_channel",
    "save_solution",
    "solve",
    "wmmse",
    "wmmse_batch",
]
