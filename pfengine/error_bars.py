"""The public names of `pfengine.analysis.error_bars`."""

from pfengine.analysis.error_bars import ErrorBars, StepErrors, error_bars, step_errors, why_not

__all__ = ["ErrorBars", "StepErrors", "error_bars", "step_errors", "why_not"]

# As an attribute, `pfengine.error_bars` is the function and hides this module. So that
# `import pfengine.error_bars` still reaches these names, the function carries them too.
for _name in __all__:
    setattr(error_bars, _name, globals()[_name])
