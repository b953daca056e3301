"""A visitor's session: one or two runs at the same step, the stage, and the picked particle."""

from pfdash.server.limits import Limits
from pfdash.state.filter_run import FilterRun
from pfdash.state.problem import Problem
from pfdash.state.settings import STAGES, Settings
from pfengine.core.cloud import Cloud
from pfengine.errors import FilterError, InputError
from pfengine.running import Run


class Session:
    def __init__(self, problem: Problem, settings: Settings, limits: Limits) -> None:
        self.problem, self.settings = problem, settings
        self.filter_runs = [FilterRun(problem, settings, limits)]
        if settings["compare"] and problem.has_model:
            try:
                self.filter_runs.append(FilterRun(problem, settings, limits, "b."))
            except InputError as error:
                raise InputError(f"Set-up B: {error}") from error
        self.last = len(problem.data) - 1
        self.stage = 0
        self.upcoming: Cloud | None = None  # the cloud at t + 1, during its first two stages
        self.picked: tuple[int, int] | None = None  # (t, particle)
        self.step_toward(0)

    @property
    def runs(self) -> list[Run]:
        return [filter_run.run for filter_run in self.filter_runs]

    @property
    def t(self) -> int:
        return self.runs[0].t

    @property
    def title(self) -> str:
        """A title that names the model and the filters, shown when the sidebar is hidden."""
        if not self.problem.has_model:
            return "recorded run"
        filters = " against ".join(dict.fromkeys(run.filter.name for run in self.runs))
        return f"{self.problem.model.name} · {filters} filter"

    @property
    def step_cost(self) -> int:
        """A rough estimate of the time, in nanoseconds, for one step of all the session's runs."""
        return sum(run.next_count * run.filter.cost * run.model.cost for run in self.runs)

    def is_at(self, t: int) -> bool:
        return all(run.t == t for run in self.runs)

    @property
    def in_step(self) -> bool:
        """Whether all runs are at the same step.

        They may not be while replaying from checkpoints.
        """
        return self.is_at(self.t)

    def step_toward(self, goal: int) -> None:
        """Take one filter step toward time step `goal`, in each run that needs it.

        Going forward, only the runs furthest behind move. Going back, runs restart from a
        checkpoint. If a step fails, bring all runs to the failed run's last good step, and raise
        the error.
        """
        self.show_stage(0)
        times = [run.t for run in self.runs]
        going_back = max(times) > goal
        for filter_run, t in zip(self.filter_runs, times, strict=True):
            if (t > goal) if going_back else (t == min(times) < goal):
                try:
                    filter_run.step_toward(goal)
                except Exception as error:
                    for other in self.filter_runs:
                        while 0 <= filter_run.run.t != other.run.t:
                            other.step_toward(filter_run.run.t)
                    if isinstance(error, FilterError) and filter_run is not self.filter_runs[0]:
                        raise FilterError(f"Set-up B: {error}") from error
                    raise

    def show_stage(self, stage: int) -> None:
        self.upcoming = (self.upcoming or self.runs[0].peek()) if stage else None
        self.stage = stage

    def advance(self) -> None:
        """Advance one time step, or one stage (resample, move, weight) if stages are shown."""
        if self.settings["stages"] and self.stage < len(STAGES) - 1:
            self.show_stage(self.stage + 1)
        else:
            self.step_toward(self.t + 1)
