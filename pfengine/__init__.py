"""Particle filters with a compiled engine. The public names are those in `__all__`."""

from pfengine.adaptive import make_rule
from pfengine.analysis.forecasting import forecast
from pfengine.analysis.model_selection import compare_models
from pfengine.analysis.predictions import predictions
from pfengine.compiler import compile
from pfengine.core.circular import wrap
from pfengine.core.cloud import Cloud
from pfengine.core.parameters import Parameter
from pfengine.data import Data, load_data
from pfengine.diagnostics import diagnose

# From the module of that name: were it first imported later, it would replace the function.
from pfengine.error_bars import error_bars
from pfengine.errors import FilterError, FilterWarning, InputError
from pfengine.exact import exact_filter, exact_smoother, extended_kalman
from pfengine.files import Recorder, open_run
from pfengine.filters import make_filter
from pfengine.fitting import Fit, fit
from pfengine.likelihood import log_likelihood
from pfengine.models import make_model
from pfengine.models.linear import LinearGaussian
from pfengine.models.maps import Landmark, Map
from pfengine.models.user import Model
from pfengine.result import Result
from pfengine.running import Run, run
from pfengine.simulation import simulate
from pfengine.smoothing import smooth

__version__ = "0.2.0"

__all__ = [
    "Cloud",
    "Data",
    "FilterError",
    "FilterWarning",
    "Fit",
    "InputError",
    "Landmark",
    "LinearGaussian",
    "Map",
    "Model",
    "Parameter",
    "Recorder",
    "Result",
    "Run",
    "compare_models",
    "compile",
    "diagnose",
    "error_bars",
    "exact_filter",
    "exact_smoother",
    "extended_kalman",
    "fit",
    "forecast",
    "load_data",
    "log_likelihood",
    "make_filter",
    "make_model",
    "make_rule",
    "open_run",
    "predictions",
    "run",
    "simulate",
    "smooth",
    "wrap",
]
