"""The dashboard of pfengine. `dashboard` shows it in a notebook."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pfdash.notebook import dashboard

__all__ = ["dashboard"]


def __getattr__(name: str) -> Any:
    """Panel takes seconds to import, which `pfdash --help` should not wait for."""
    if name == "dashboard":
        from pfdash.notebook import dashboard

        return dashboard
    raise AttributeError(f"module 'pfdash' has no attribute {name!r}")
