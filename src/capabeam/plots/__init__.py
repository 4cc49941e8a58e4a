"""Pictures, as Matplotlib figures; save one with its `savefig`. They need the extra "plot".

Each takes a `width`: "single" or "double", for one or both columns of an IEEE paper, or inches.
"""

from .beams import plot_beams
from .convergence import plot_convergence
from .solutions import plot_currents, plot_fields
from .sweeps import plot_cdf, plot_sweep

__all__ = [
    "plot_beams",
    "plot_cdf",
    "plot_convergence",
    "plot_currents",
    "plot_fields",
    "plot_sweep",
]
