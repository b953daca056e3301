"""Naming what is wrong with a run, from which step, and on what evidence."""

from pfengine.diagnostics.diagnosis import diagnose
from pfengine.diagnostics.finding import CAUSES, CheckResult, Diagnosis, Finding, Remedy

__all__ = ["CAUSES", "CheckResult", "Diagnosis", "Finding", "Remedy", "diagnose"]
