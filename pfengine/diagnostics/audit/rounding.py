"""The precision with which numbers were recorded, inferred from the numbers themselves."""

from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats

_FLOAT32_EPSILON = float(np.finfo(np.float32).eps)
_FLOAT32_EXACT_INTEGERS = 2**24
_SAMPLE_SIZE = 1000

# Heuristic.
_FLOAT64_ERROR = 1e-14  # relative; allows for some arithmetic before the recording
_MIN_DISTINCT_VALUES = 30  # fewer round values are more likely exact than rounded


@dataclass(frozen=True)
class Rounding:
    """A bound on rounding errors: of float32, or of text with fixed digits or decimals."""

    relative: float = 0.0
    absolute: float = 0.0

    @classmethod
    def of(cls, values: Floats) -> "Rounding":
        """Return the coarsest rounding that a sample of the values is consistent with."""
        sample = values.ravel()[:: values.size // _SAMPLE_SIZE + 1]
        sample = np.unique(sample[(np.abs(sample) > 1e-30) & (np.abs(sample) < 1e30)])
        if (sample == sample.round()).all() and (np.abs(sample) < _FLOAT32_EXACT_INTEGERS).all():
            return cls()
        is_float32 = _all_close(sample.astype(np.float32), sample)
        relative = _FLOAT32_EPSILON if is_float32 else _FLOAT64_ERROR
        if len(sample) < _MIN_DISTINCT_VALUES:
            return cls(relative)
        mantissas = sample / 10 ** np.floor(np.log10(np.abs(sample)))
        digits = next((k for k in range(1, 10) if _all_close(mantissas.round(k), mantissas)), None)
        decimals = next((k for k in range(1, 11) if _all_close(sample.round(k), sample)), None)
        if digits:
            relative = max(0.5 * 10.0**-digits, _FLOAT32_EPSILON)
        return cls(relative, 0.5 * 10.0**-decimals if decimals else 0.0)

    def at(self, values: Floats) -> Floats:
        """Return the largest rounding error that each of these values may have."""
        return self.relative * np.abs(values) + self.absolute


def _all_close(first: Floats, second: Floats) -> bool:
    return bool((np.abs(first - second) <= 1e-13 * np.abs(second)).all())
