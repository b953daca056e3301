"""One filter run in the dashboard, with the extra statistics that it records at each step."""

from typing import Any

import numpy as np

from pfdash.server.limits import Limits
from pfdash.state.checkpoints import Checkpoints
from pfdash.state.problem import FAN_LEVELS, Problem
from pfdash.state.settings import Settings
from pfengine.analysis.error_bars import step_errors, why_not
from pfengine.arrays import Floats
from pfengine.core.genealogy import Genealogy
from pfengine.errors import FilterError
from pfengine.files.playback import Playback
from pfengine.filters import Filter
from pfengine.running import Run
from pfengine.summaries.cloud import probabilities
from pfengine.summaries.observations import Predictor

_DEAD_GENERATIONS = 6
PREDICTION_DRAWS = 500


def run_options(settings: Settings, prefix: str = "") -> dict[str, Any]:
    """Return the keyword arguments of `Run` that the dashboard's settings describe.

    `prefix` is "" for the main filter, or "b." for the second filter that is compared with it.
    """
    filter, adapt = prefix + "filter", prefix + "adapt"
    return {
        "filter": settings.kind(filter)(**settings.values_of(filter)),
        "adapt": None
        if settings[adapt] == "off"
        else settings.kind(adapt)(**settings.values_of(adapt)),
        "seed": settings["seed"],
        **{name: settings[prefix + name] for name in ("particles", "resampler", "ess_threshold")},
    }


def _largest_target(options: dict[str, Any]) -> int:
    return max(options["particles"], getattr(options["adapt"], "max_particles", 0))


def _with_bounded_growth(options: dict[str, Any], dimension: int, limits: Limits) -> Filter:
    """Return `options["filter"]`, with its `max_growth` lowered to what the server allows.

    That parameter is the factor by which a branching filter's N may grow, and other filters are
    returned unchanged. `dimension` is the state's.
    """
    filter = options["filter"]
    if "max_growth" not in filter.parameters:
        return filter
    allowed = limits.most_growth(_largest_target(options), dimension)
    return filter.with_values(max_growth=min(filter.max_growth, allowed))


def most_particles(options: dict[str, Any]) -> int:
    """Return the largest N that these run options allow, including adaptive N and branching."""
    return int(_largest_target(options) * getattr(options["filter"], "max_growth", 1))


def why_no_error_bars(problem: Problem, settings: Settings) -> str | None:
    if problem.recording:
        return "Error bars need to know how a run was resampled, which a recording does not say."
    options = run_options(settings)
    method = "olsson-douc" if settings["error_bars"] == "off" else settings["error_bars"]
    scheme = (options[key] for key in ("filter", "resampler", "ess_threshold", "adapt"))
    return why_not(method, *scheme)


def _options(problem: Problem, settings: Settings, limits: Limits, prefix: str) -> dict[str, Any]:
    """Return the keyword arguments of `Run`, adjusted to the model and the server's limits.

    `prefix` is "" for the main filter, or "b." for the one compared with it. If the problem is a
    recorded run, the main filter's arguments play it back.
    """
    if (tape := problem.recording) and not prefix:
        return {"filter": Playback(tape), "particles": int(tape.offsets[1]), "adapt": tape.rule}
    options = run_options(settings, prefix)
    if settings[prefix + "adapt"] == "monitor" and not problem.model.can("sample_observation"):
        # monitoring is the default, so it must not stop such a model from running
        options["adapt"] = None
    filter = _with_bounded_growth(options, len(problem.model.state_names), limits)
    return options | {"filter": filter}


def _spare_bytes(problem: Problem, options: dict[str, Any], limits: Limits, runs: int) -> int:
    """Return the bytes left for each of `runs` filter runs to keep a genealogy and checkpoints.

    `options` are the keyword arguments of `Run`. Raise InputError if the run's size, time per step
    or memory exceeds the server's limits.
    """
    filter, count = options["filter"], _largest_target(options)
    steps, dimension = len(problem.data), len(problem.model.state_names)
    limits.check_size(count, steps, dimension)
    forecast = count * filter.cost * problem.model.cost / 1e6
    limits.require("The time that one step may take, in ms,", forecast, "max_step_ms")
    return limits.spare_bytes(most_particles(options), steps, dimension, filter.delay, runs)


def allowed_filter(problem: Problem, options: dict[str, Any], limits: Limits) -> Filter:
    """Return the filter in the `Run` keywords `options`, with any growth in N capped by `limits`.

    Raise InputError if one such run on `problem` would exceed the server's limits.
    """
    filter = _with_bounded_growth(options, len(problem.model.state_names), limits)
    _spare_bytes(problem, options | {"filter": filter}, limits, 1)
    return filter


class FilterRun:
    def __init__(
        self, problem: Problem, settings: Settings, limits: Limits, prefix: str = ""
    ) -> None:
        steps, dimension = len(problem.data), len(problem.model.state_names)
        options = _options(problem, settings, limits, prefix)
        # A third goes to checkpoints, and two thirds to the tree, which is copied when it grows or
        # is restored.
        share = _spare_bytes(problem, options, limits, 2 if settings["compare"] else 1) // 3
        tree = Genealogy(options["filter"].delay, _DEAD_GENERATIONS, max_bytes=share)
        if problem.recording and not prefix:
            self.run = problem.recording.run(genealogy=tree, quantiles=FAN_LEVELS)
        else:
            self.run = Run(
                problem.model, problem.data, genealogy=tree, quantiles=FAN_LEVELS, **options
            )
        self.checkpoints = Checkpoints(self.run, checkpoint_bytes=share)
        self.probabilities: dict[int, Floats] = {
            k: np.empty((steps, values)) for k, values in problem.model.discrete_components.items()
        }
        self._error_method, self._error_lag = settings["error_bars"], settings["error_lag"]
        self._resamplings = 0
        self.standard_errors: Floats | None = None  # of the mean, (T, components)
        if not prefix and self._error_method != "off" and not why_no_error_bars(problem, settings):
            self.standard_errors = np.empty((steps, dimension))
        self.predictor: Predictor | None = None
        self.why_no_predictions = "" if problem.recording else "A band needs sample_observation."
        if problem.data.observations.nbytes * (4 + len(FAN_LEVELS)) > share:
            self.why_no_predictions = "Bands would pass the memory limit."
        elif not prefix and self.run.model.can("sample_observation"):
            self.predictor = Predictor(self.run, FAN_LEVELS, PREDICTION_DRAWS)

    def step_toward(self, goal: int) -> None:
        if not self.checkpoints.step_toward(goal):
            return
        cloud, tree = self.run.cloud, self.run.genealogy
        assert cloud and tree
        for k, table in self.probabilities.items():
            table[cloud.t] = probabilities(cloud, k, table.shape[1])
        if self.predictor:
            try:
                self.predictor.record(self.checkpoints.previous)
            except FilterError:  # a broken sample_observation need not stop the filter
                self.predictor, self.why_no_predictions = (
                    None,
                    "No band: sample_observation failed.",
                )
        if self.standard_errors is not None:
            self._resamplings += cloud.resampled
            self.standard_errors[cloud.t] = step_errors(
                cloud,
                tree,
                self._error_method,
                lag=self._error_lag,
                resamplings=self._resamplings,
                constants=self.run.setup.constants,
            ).mean_se
