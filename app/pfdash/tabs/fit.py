"""The Fit tab: estimate the model's parameters, with charts that follow the fit as it runs."""

import math
import time
from functools import partial
from typing import Any, NamedTuple

import panel as pn

from pfdash.playback.store import Store
from pfdash.state.compiling import chosen_model
from pfdash.state.settings import SIMULATED, as_text
from pfdash.tabs import parts
from pfdash.tabs.chart_rows import UpdatingChartRows
from pfdash.tabs.fit_form import FitForm
from pfdash.tabs.transfer import Download
from pfdash.ui.controls import Field
from pfdash.ui.freshness import Freshness
from pfdash.ui.task import Background, Task, Work
from pfdash.ui.widgets import Text, button, column, grid
from pfengine.core.parameters import Parameter
from pfengine.data import Data
from pfengine.errors import Cancelled
from pfengine.exact import has_closed_form
from pfengine.fitting import Fit, fit
from pfengine.fitting.slices import Slice, likelihood_slice
from pfengine.fitting.space import bounds_of, estimable, usually_estimated
from pfengine.models import as_engine_model
from pfengine.plotting import fits as fit_charts
from pfengine.plotting.charts import Chart
from pfengine.plotting.fits import Truth
from pfengine.progress import Progress

_SECONDS_BETWEEN_UPDATES = 0.5
_MOST_SLICE_PARTICLES = 10_000
_KEPT_FITS = 3  # the latest with an evidence, which the Model selection tab offers
_CAPTIONS = {
    "mle": "Each colour is one start. A profile is the best log-likelihood with that parameter "
    "held, less the peak; the 95% interval spans all that lies above the grey line.",
    "pmmh": "Each colour is one chain, and the warm-up is shaded. Bars are shares of the "
    "draws, and the grey line is the prior.",
    "smc2": "The band is the middle 95% of the posterior after each step. Bars are shares of "
    "the draws, and the grey line is the prior.",
}


class FitDisplay(NamedTuple):
    """A fit, finished or not, with the table and the rows of charts that show it."""

    fit: Fit
    table: list[list[str]]
    chart_rows: list[list[Chart]]


class SliceRequest(NamedTuple):
    """A request for the log-likelihood along the parameter `name`, with the others held fixed."""

    fit: Fit
    name: str
    particles: int


def display_of(fitted: Fit, truth: Truth) -> FitDisplay:
    """Return a parameter fit with its table, and each plotted parameter's trace and marginal.

    `truth` holds any true parameter values to mark. Call this on a background thread, as it is
    slow.
    """
    names = list(fitted.estimate)[: fit_charts.MOST_PARAMETERS]
    columns = 2 if len(names) == 4 else 3  # four parameters look better as 2 + 2 than as 3 + 1
    rows = []
    for start in range(0, len(names), columns):
        in_row = names[start : start + columns]
        rows.append([fit_charts.trace_chart(fitted, name, truth) for name in in_row])
        rows.append([fit_charts.marginal_chart(fitted, name, truth) for name in in_row])
    return FitDisplay(fitted, fitted.table(), rows)


def _caption(fitted: Fit, truth: Truth) -> str:
    """Return the sentences that explain the colours and marks in the fit's charts."""
    text = (
        f"{_CAPTIONS[fitted.method]} In the slice each dot is one run of the sidebar's filter, "
        "with the other parameters at their estimates"
    )
    text += ", and the green line is exact." if has_closed_form(fitted.likelihood.model) else "."
    return f"{text} Dashed lines are the true values." if truth else text


def fit_initial_distribution(model: Any, data: Data, progress: Progress) -> dict[str, float]:
    """Return values of the initial distribution's parameters that start a filter near the data.

    The result is empty unless the model has such parameters and an exact likelihood.
    """
    parameters = model.parameters
    usual = usually_estimated(parameters)
    names = [name for name in estimable(parameters) if name not in usual]
    if not names or not has_closed_form(as_engine_model(model, data)):
        return {}
    # The initial variance is fitted after the noise: with both at 0 the likelihood is infinite.
    locations = [name for name in names if bounds_of(parameters[name])[0] == -math.inf]
    rough = fit(model, data, usual + locations, chains=1, progress=progress)
    refined = fit(rough.model, data, names, chains=1, progress=progress)
    values = refined.rounded()
    # A variance of 0 fits best, but particles need a spread, so take the top of its interval.
    for name, (low, high) in refined.intervals.items():
        if low == 0 and high < math.inf:
            values[name] = float(f"{high:.2g}")
    return values


class FitTab:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._fit: Fit | None = None
        self._model_class: Any = None  # of the model that was fitted
        self._truth: Truth = {}
        self._last_fit_start = "off"  # the setting `fit_start`, as last seen
        self._apply_when_done = False
        self._initial_values: dict[str, float] = {}  # from `fit_initial_distribution`
        self._starting_values: dict[str, Any] = {}  # the sidebar's, when the fit began
        self._slice_request: SliceRequest | None = None
        self._slice: Slice | None = None  # the answer to that request, once it is known

        self._form = FitForm(store, lambda: self._fresh.check())
        self._fresh = Freshness(store, "Fit", self._form.texts, self._fixed_inputs)
        self._task = Task(store, "Fit", self._prepare, self._finish)
        self._slicer = Background(store, self._show_slice, self._task.message.show)
        self._status, self._findings = Text(tone="strong"), Text(tone="alert")
        self._table, self._notes, self._download = parts.TextTable(), Text(), Download()
        self._use = button("Use these values", self._use_values, primary=True)
        self._compare = button("Compare its evidence", lambda: store.update({"tab": "selection"}))
        self._save = button("Save as CSV", self._save_csv)
        self._use.visible = self._compare.visible = self._save.visible = False
        headline = grid(self._status, self._use, columns="minmax(0, 1fr) auto")
        headline.styles = {"min-height": "2.6em", "align-items": "center"}
        self._parameter_charts = UpdatingChartRows(store, self._task.message.show)
        self._detail_charts = UpdatingChartRows(store, self._task.message.show)
        self._menus: list[Field] = []
        self._menu_row = column()
        self._empty = parts.placeholder(
            "Tick the parameters and press Fit. The search for each is drawn here as it goes, and "
            "then how sure the data make it."
        )
        about = "Which values of the parameters explain the sidebar's data?"
        controls = [parts.heading("Fit", about), self._task.layout, self._fresh.note]
        controls += [self._form.layout, self._menu_row, self._compare, self._save, self._download]
        results = [self._empty, headline, self._table, self._findings]
        results += [self._parameter_charts.layout, self._detail_charts.layout, self._notes]
        self.layout = parts.side_by_side(controls, results, width=270)
        store.watch(self._follow_sidebar)

    def _fixed_inputs(self) -> object:
        """Return the model class, fixed parameters and data hash, to tell if a fit is out of date.

        Estimated parameters are left out, since their values only say where the search starts.
        """
        settings, data = self._store.settings, self._store.problem.data
        values = settings.values_of("model")
        for name, value in self._initial_values.items():
            if values.get(name) == value:  # set by "Use these values", so not a change
                values[name] = self._starting_values[name]
        fixed = {name: value for name, value in values.items() if name not in self._form.names}
        return settings.kind("model"), fixed, hash(data.observations.tobytes())

    def _follow_sidebar(self) -> None:
        """Update the Fit tab's form and likelihood slice after a change of settings.

        If the setting `fit_start` has just been set, clear it and start a fit.
        """
        settings = self._store.settings
        self._form.follow(settings)
        self._use.disabled = settings.kind("model") is not self._model_class
        before, fit_start = self._last_fit_start, settings["fit_start"]
        self._last_fit_start = fit_start
        if fit_start not in ("off", before):
            self._store.update({"fit_start": None})
            if fit_start == "use":
                self._form.choose_defaults()
            self._apply_when_done = fit_start == "use"
            self._task.start(afresh=True)
        elif settings["tab"] == "fit":
            self._request_slice()

    def _prepare(self) -> Work:
        """Return the background job that fits the parameters as the form and the sidebar specify.

        Also copy the form's choices to the URL's settings. The job shows its progress in the tab,
        and returns (the fit to display, whether to put its estimates in the sidebar's model).
        """
        apply_when_done, self._apply_when_done = self._apply_when_done, False
        store, settings, keywords = self._store, self._store.settings, self._form.keywords()
        model_class, values = settings.kind("model"), settings.values_of("model")
        data = store.problem.data
        truth = settings.values_of("true") if settings["data"] == SIMULATED else {}
        self._initial_values, self._starting_values = {}, values
        self._fresh.started()
        if any(settings[key] != value for key, value in self._form.url_settings().items()):
            store.update(self._form.url_settings())

        def work(progress: Progress) -> tuple[FitDisplay, bool]:
            latest: Fit | None = None
            shown_at = -math.inf
            initial_values: dict[str, float] = {}

            def watch(so_far: Fit) -> None:
                nonlocal latest, shown_at
                begin = partial(self._begin, model_class, truth, initial_values)
                show = self._show if latest else begin
                latest = so_far
                if time.monotonic() - shown_at > _SECONDS_BETWEEN_UPDATES:
                    store.on_page(partial(show, display_of(so_far, truth)))
                    shown_at = time.monotonic()

            try:
                model: Any = chosen_model(model_class, values, compiled=True)[0]
                if apply_when_done:
                    initial_values = fit_initial_distribution(model, data, lambda _: progress(0.0))
                if initial_values:
                    model = model.with_values(**initial_values)
                fitted = fit(model, data, progress=progress, watch=watch, **keywords)
            except Cancelled:
                if latest is None:
                    raise
                fitted = latest
            except Exception:
                if latest:
                    store.on_page(partial(self._status.show, "The fit failed after this much."))
                raise
            return display_of(fitted, truth), apply_when_done and not fitted.stage

        return work

    def _begin(
        self, model_class: Any, truth: Truth, initial_values: dict[str, float], display: FitDisplay
    ) -> None:
        """Replace the last fit's menus and results with `display`, a new fit's first report.

        `truth` holds any known true parameter values, and `initial_values` those fitted for the
        parameters of the initial distribution.
        """
        self._fit, self._model_class, self._truth = None, model_class, truth
        self._initial_values = initial_values
        self._slice_request = self._slice = None
        names = tuple(display.fit.estimate)
        defaults = {"Slice along": names[0], "Paired with": names[:2][-1]}
        with pn.io.hold():
            self._parameter_charts.clear()
            self._detail_charts.clear()
            self._menus = [
                Field(label, Parameter(default, label, choices=names), self._change_details)
                for label, default in defaults.items()
            ]
            self._menu_row.objects = [grid(*self._menus)] if len(names) > 1 else []
            self._empty.show("")
            self._use.visible = self._compare.visible = self._save.visible = False
            self._fresh.finished()
            self._show(display)

    def _show(self, display: FitDisplay) -> None:
        """Show the status, table, findings and charts of the fit so far."""
        fitted = self._fit = display.fit
        with pn.io.hold():
            self._status.show(f"{fitted.stage}…")
            self._table.show(display.table[0], display.table[1:])
            self._findings.show("\n".join(finding.text for finding in fitted.findings))
            self._parameter_charts.show(display.chart_rows)
            self._show_details()
            self._notes.show("\n".join([_caption(fitted, self._truth), *fitted.notes]))

    def _finish(self, outcome: tuple[FitDisplay, bool]) -> None:
        """Show a finished or cancelled fit, given (its display, whether to apply its estimates).

        Estimates are applied to the sidebar's model only if the likelihood has a maximum and the
        settings have not changed since. A finished SMC² fit is also kept for model selection.
        """
        display, apply_values = outcome
        self._show(display)
        fitted, store = display.fit, self._store
        if fitted.stage:
            self._status.show("Cancelled. This is as far as it got, so do not rely on it.")
        else:
            particles = [f"N = {fitted.particles}"] if fitted.particles else []
            self._status.show(f"Fitted: {', '.join([*fitted.scores(), *particles])}")
        has_evidence = fitted.method == "smc2" and not fitted.stage
        self._use.disabled = store.settings.kind("model") is not self._model_class
        self._use.visible = True
        self._save.visible = bool(fitted.draws or fitted.profiles)
        self._compare.visible = has_evidence
        if has_evidence:
            label = f"{fitted.likelihood.model.name}, fitting {', '.join(fitted.estimate)}"
            others = [(key, it) for key, it in store.fits.items() if key != label]
            store.fits = dict([*others, (label, fitted)][-_KEPT_FITS:])
        has_maximum = all(finding.kind != "unbounded" for finding in fitted.findings)
        if apply_values and has_maximum and not self._fresh.stale:
            self._use_values()
            values = ", ".join(f"{name} = {as_text(it)}" for name, it in self._values().items())
            doubts = " and reasons for care" if fitted.findings else ""
            store.player.tell(f"Fitted {values}. The Fit tab has the intervals{doubts}.", "info")
        else:
            self._request_slice()

    def _change_details(self) -> None:
        """Update the log-likelihood slice and two-parameter chart when their menus change."""
        self._request_slice()
        self._show_details()

    def _show_details(self) -> None:
        """Show the joint chart of the two parameters chosen in the menus, and a likelihood slice.

        The slice is the log-likelihood along the first parameter. The joint chart is left out if
        both menus name the same one.
        """
        if not (fitted := self._fit):
            return
        x, y = (menu.value for menu in self._menus)
        charts = [fit_charts.pair_chart(fitted, x, y, self._truth)] if x != y else []
        particles = self._slice_request.particles if self._slice_request else 0
        charts.append(fit_charts.slice_chart(fitted, x, self._slice, particles, self._truth))
        self._detail_charts.show([charts])

    def _request_slice(self) -> None:
        """Start computing the log-likelihood along the chosen parameter, with the rest as fitted.

        Nothing starts without a fit, while one is running, or if this was already requested. The
        filter uses the sidebar's N, up to a cap, so that the noise can be seen to fall with N.
        """
        if not self._fit:
            return
        particles = min(self._store.settings["particles"], _MOST_SLICE_PARTICLES)
        request = SliceRequest(self._fit, self._menus[0].value, particles)
        if request == self._slice_request:
            return
        self._slice_request = self._slice = None
        if not self._task.running:
            self._slice_request = request
            self._slicer.run(lambda progress: (request, likelihood_slice(*request, progress)))

    def _show_slice(self, outcome: tuple[SliceRequest, Slice]) -> None:
        """Plot the log-likelihood along one parameter, given (the request, the computed values).

        The values are dropped if another request has been made since.
        """
        request, computed = outcome
        if request == self._slice_request:
            self._slice = computed
            self._show_details()

    def _values(self) -> dict[str, float]:
        """Return the rounded estimates, with any values fitted for the initial distribution."""
        return self._fit.rounded() | self._initial_values if self._fit else {}

    def _use_values(self) -> None:
        """Put the fitted values in the sidebar's model, and go to the live views."""
        settings = self._store.settings
        if not self._fit or settings.kind("model") is not self._model_class:
            return
        estimate = self._values()
        values: dict[str, object] = {f"model.{name}": value for name, value in estimate.items()}
        if settings["data"] == SIMULATED:  # the true values would otherwise follow the model's
            values |= {f"true.{name}": settings[f"true.{name}"] for name in estimate}
        self._store.update(values | {"tab": "live"})

    def _save_csv(self) -> None:
        """Download the fit's posterior draws, or else its profile log-likelihoods."""
        if self._fit:
            name = "draws.csv" if self._fit.draws else "profiles.csv"
            self._download.save(name, self._fit.csv().encode())


def build(store: Store) -> pn.Column:
    return FitTab(store).layout
