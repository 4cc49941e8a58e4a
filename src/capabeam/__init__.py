"""Sum-rate-optimal beamforming for multiuser continuous aperture arrays."""

from ._version import __version__
from .backend.batch import BatchResult, wmmse_batch
from .backend.single import Result, wmmse
from .channel.grid import Grid, SampledChannel, sample_channel
from .channel.prepared import Channel, prepare
from .design import solve
from .evaluation import Evaluation, ResolutionWarning, evaluate
from .presets import paper_scenario
from .scenario import Aperture, PointAntenna, Scenario
from .solution import Solution
from .solver.problem import Status
