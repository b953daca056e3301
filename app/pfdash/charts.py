"""Re-exports `plot_result`, which the manual imports from here."""

from pfengine.plotting.estimates import plot_result

__all__ = ["plot_result"]
