"""Pictures, as Matplotlib figures; save one with its `savefig`. They need the extra "plot"."""

from .solutions import plot_convergence, plot_currents, plot_fields
from .sweeps import plot_sweep

__all__ = ["plot_convergence", "plot_currents", "plot_fields", "plot_sweep"]
