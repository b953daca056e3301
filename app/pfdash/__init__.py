"""The dashboard of pfengine. `dashboard` shows it in a notebook."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pfdash.notebook import dashboard

__all__ = ["dashboard"]


def __getattr__(name: str) -> Any:
    """Import `dashboard` on first use, so that `pfdash --help` does not wait for Panel to load."""
    if name == "dashboard":
        from pfdash.notebook import dashboard

        return dashboard
    raise AttributeError(f"module 'pfdash' has no attribute {name!r}")
