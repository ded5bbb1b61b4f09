"""Draw a result with matplotlib, which is imported on first use."""

from .convergence import plot_history
from .states import plot_states

__all__ = ["plot_history", "plot_states"]
