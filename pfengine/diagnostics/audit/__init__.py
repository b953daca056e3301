"""Auditing a recorded filter: each stage of its loop is checked against what it should do.

`checks.py` lists the checks, and which finding explains which. Each check returns an `Outcome`
whose statistic grows with the evidence of a fault.

The thresholds stand at the top of each module, and are marked in one of two ways.

Nominal
    A significance level, or a number of standard errors, under an approximate null distribution.
    It is far stricter than usual, since an audit makes many tests.
Heuristic
    A value that has no null distribution behind it.

Both kinds were chosen while the audit was developed on the models and planted bugs of
`python -m benchmarks.audit --tuning`. None was calibrated alone. Without `--tuning`, that command
measures them together on other models, and shows how near correct filters come to each check's
threshold.
"""

from pfengine.diagnostics.audit.bugs import FilterBug
from pfengine.diagnostics.audit.checks import Audit, audit_filter
from pfengine.diagnostics.audit.history import History

__all__ = ["Audit", "FilterBug", "History", "audit_filter"]
