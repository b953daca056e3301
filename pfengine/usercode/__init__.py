"""Users' own models: loading them from a file, checking them, and adapting those of `particles`."""

from pfengine.usercode.adapter import from_particles
from pfengine.usercode.checking import check_model
from pfengine.usercode.loading import load_model_class
from pfengine.usercode.report import ModelFinding, Report

__all__ = ["ModelFinding", "Report", "check_model", "from_particles", "load_model_class"]
