"""The Fit tab: estimate the model's parameters, and watch it happen."""

import math
import time
from functools import partial
from typing import Any, NamedTuple

import panel as pn

from pfdash.playback.store import Store
from pfdash.state.compiling import chosen_model
from pfdash.state.settings import SIMULATED, as_text
from pfdash.tabs import fit_pictures as pictures
from pfdash.tabs import parts
from pfdash.tabs.chart_rows import ChartRows
from pfdash.tabs.fit_charts import LiveChart
from pfdash.tabs.fit_form import FitForm
from pfdash.tabs.fit_pictures import Picture, is_scale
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
from pfengine.progress import Progress

_BETWEEN_PICTURES = 0.5  # seconds
_MOST_DRAWN = 12  # parameters with charts of their own; the menus reach the rest
_MOST_FOR_SLICE = 10_000  # particles
_KEPT_FITS = 3


class Moment(NamedTuple):
    """A fit so far, with all that is slow to work out from it."""

    fit: Fit
    table: list[list[str]]
    traces: list[Picture]
    marginals: list[Picture]


def moment_of(found: Fit, truth: pictures.Truth) -> Moment:
    names = list(found.estimate)[:_MOST_DRAWN]
    traces = [pictures.trace(found, name, truth) for name in names]
    marginals = [pictures.marginal(found, name, truth) for name in names]
    return Moment(found, found.table(), traces, marginals)


def first_state(model: Any, data: Data, progress: Progress) -> dict[str, float]:
    """A law for it that starts a filter where the data do, if the exact likelihood can give one."""
    usual = usually_estimated(parameters := model.parameters)
    names = [name for name in estimable(parameters) if name not in usual]
    if not names or not has_closed_form(as_engine_model(model, data)):
        return {}
    # Not its spread along with the noise: with both at 0 the likelihood would be infinite.
    places = [name for name in names if bounds_of(parameters[name])[0] == -math.inf]
    rough = fit(model, data, usual + places, chains=1, progress=progress)
    after = fit(rough.model, data, names, chains=1, progress=progress)
    # A spread of 0 fits best, but a cloud should have one: as much as the data allow.
    spreads = {k: float(f"{high:.2g}") for k, (low, high) in after.intervals.items() if low == 0}
    return after.rounded() | {k: value for k, value in spreads.items() if value < math.inf}


class FitTab:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._fit: Fit | None = None
        self._kind: Any = None  # of the model that was fitted
        self._truth: pictures.Truth = {}
        self._asked = "off"  # the setting fit_start, as last seen
        self._then_use = False
        self._first: dict[str, float] = {}  # what `first_state` chose, in place of `_started`
        self._started: dict[str, Any] = {}
        self._charts: list[LiveChart] = []
        self._sliced: object = None
        self._form = FitForm(store, lambda: self._fresh.check())
        self._fresh = Freshness(store, "Fit", self._form.texts, self._basis)
        self._task = Task(store, "Fit", self._prepare, self._finish)
        self._status, self._findings = Text(tone="strong"), Text(tone="alert")
        self._table, self._notes, self._download = parts.TextTable(), Text(), Download()
        self._slicer = Background(store, self._show_slice, self._task.message.show)
        self._use = button("Use these values", self._use_values, primary=True)
        self._compare = button("Compare its evidence", lambda: store.update({"tab": "selection"}))
        self._save = button("Save as CSV", self._save_csv)
        self._use.visible = self._compare.visible = self._save.visible = False
        headline = grid(self._status, self._use, columns="minmax(0, 1fr) auto")
        headline.styles = {"min-height": "2.6em", "align-items": "center"}
        self._rows, self._closer = ChartRows(store), ChartRows(store, 2)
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
        results += [self._rows.layout, self._closer.layout, self._notes]
        self.layout = parts.side_by_side(controls, results, width=270)
        store.watch(self._follow_sidebar)

    def _basis(self) -> object:
        """The estimated parameters' own values are only where the search starts."""
        settings, data, names = self._store.settings, self._store.problem.data, self._form.names
        values = settings.values_of("model")
        values |= {k: self._started[k] for k, v in self._first.items() if values.get(k) == v}
        fixed = {name: value for name, value in values.items() if name not in names}
        return settings.kind("model"), fixed, hash(data.observations.tobytes())

    def _follow_sidebar(self) -> None:
        settings = self._store.settings
        self._form.follow(settings)
        self._use.disabled = settings.kind("model") is not self._kind
        before, self._asked = self._asked, settings["fit_start"]
        if self._asked not in ("off", before):
            self._store.update({"fit_start": None})
            if self._asked == "use":
                self._form.choose_the_usual()
            self._then_use = self._asked == "use"
            self._task.start(afresh=True)
        elif settings["tab"] == "fit":
            self._slice()

    def _prepare(self) -> Work:
        then_use, self._then_use = self._then_use, False
        store, settings, keywords = self._store, self._store.settings, self._form.keywords()
        kind, values, data = settings.kind("model"), settings.values_of("model"), store.problem.data
        truth = settings.values_of("true") if settings["data"] == SIMULATED else {}
        self._first, self._started = {}, values
        self._fresh.started()
        if any(settings[key] != value for key, value in self._form.link().items()):
            store.update(self._form.link())

        def work(progress: Progress) -> tuple[Moment, bool]:
            latest, drawn_at, first = None, -math.inf, dict[str, float]()

            def watch(found: Fit) -> None:
                nonlocal latest, drawn_at
                show = self._show if latest else partial(self._begin, kind, truth, first)
                latest = found
                if time.monotonic() - drawn_at > _BETWEEN_PICTURES:
                    store.on_page(partial(show, moment_of(found, truth)))
                    drawn_at = time.monotonic()

            try:
                model: Any = chosen_model(kind, values, compiled=True)[0]
                if then_use and (first := first_state(model, data, lambda _: progress(0.0))):
                    model = model.with_values(**first)
                found = fit(model, data, progress=progress, watch=watch, **keywords)
            except Cancelled:
                if latest is None:
                    raise
                found = latest
            except Exception:
                if latest:
                    store.on_page(partial(self._status.show, "The fit failed after this much."))
                raise
            return moment_of(found, truth), then_use and not found.stage

        return work

    def _begin(
        self, kind: Any, truth: pictures.Truth, first: dict[str, float], moment: Moment
    ) -> None:
        """Lay out the charts for a new fit. Until now the one before was on show."""
        self._fit, self._kind, self._truth, self._sliced = None, kind, truth, None
        self._first = first
        found, names = moment.fit, list(moment.fit.estimate)
        scales = [is_scale(found, name) for name in names[:_MOST_DRAWN]]
        traces = [LiveChart(it, 165, log_y=scales[k]) for k, it in enumerate(moment.traces)]
        marginals = [LiveChart(it, 140, log_x=scales[k]) for k, it in enumerate(moment.marginals)]
        self._charts, across = traces + marginals, 2 if len(names) == 4 else min(len(names), 3)
        rows = [
            [chart.figure for chart in row[k : k + across]]
            for k in range(0, len(scales), across)
            for row in (traces, marginals)
        ]
        with pn.io.hold():
            self._rows.show_rows(rows)
            self._menus = [
                Field(label, Parameter(usual, label, choices=tuple(names)), self._look_closer)
                for label, usual in (("Slice along", names[0]), ("Paired with", names[:2][-1]))
            ]
            self._menu_row.objects = [grid(*self._menus)] if len(names) > 1 else []
            self._empty.show("")
            self._use.visible = self._compare.visible = self._save.visible = False
            self._fit = found
            self._fresh.finished()
            self._look_closer()
            self._show(moment)

    def _show(self, moment: Moment) -> None:
        found = self._fit = moment.fit
        with pn.io.hold():
            self._status.show(f"{found.stage}…")
            self._table.show(moment.table[0], moment.table[1:])
            self._findings.show("\n".join(finding.text for finding in found.findings))
            for chart, picture in zip(self._charts, moment.traces + moment.marginals, strict=True):
                chart.show(picture)
            x, y = (menu.value for menu in self._menus)
            self._pair.show(pictures.pair(found, x, y, self._truth))
            exact = has_closed_form(found.likelihood.model)
            self._notes.show("\n".join([pictures.caption(found, self._truth, exact), *found.notes]))

    def _finish(self, outcome: tuple[Moment, bool]) -> None:
        moment, then_use = outcome
        self._show(moment)
        found, store = moment.fit, self._store
        figures = [*found.scores(), *[f"N = {found.particles}"] * bool(found.particles)]
        stopped = "Cancelled. This is as far as it got, so do not rely on it."
        self._status.show(stopped if found.stage else f"Fitted: {', '.join(figures)}")
        self._use.disabled = store.settings.kind("model") is not self._kind
        self._save.visible = bool(found.draws or found.profiles)
        self._compare.visible = has_evidence = found.method == "smc2" and not found.stage
        self._use.visible = True
        if has_evidence:
            label = f"{found.likelihood.model.name}, fitting {', '.join(found.estimate)}"
            others = [(key, it) for key, it in store.fits.items() if key != label]
            store.fits = dict([*others, (label, found)][-_KEPT_FITS:])
        has_maximum = all(finding.kind != "unbounded" for finding in found.findings)
        if then_use and has_maximum and not self._fresh.stale:
            self._use_values()
            values = ", ".join(
                f"{name} = {as_text(value)}" for name, value in self._values().items()
            )
            doubts = " and reasons for care" * bool(found.findings)
            store.player.tell(f"Fitted {values}. The Fit tab has the intervals{doubts}.", "info")
        else:
            self._slice()

    def _look_closer(self) -> None:
        if not (found := self._fit):
            return
        x, y = (menu.value for menu in self._menus)
        pair, log_x = pictures.pair(found, x, y, self._truth), is_scale(found, x)
        self._pair = LiveChart(pair, 210, log_x, is_scale(found, y))
        self._cut, self._sliced = LiveChart(pictures.likelihood(x, None, 0, {}), 210, log_x), None
        self._closer.show([self._pair.figure] * (x != y) + [self._cut.figure])
        self._slice()

    def _slice(self) -> None:
        """With the sidebar's N, so that the noise can be seen to fall as that is raised."""
        if not (found := self._fit) or self._task.running:
            return
        name = self._menus[0].value
        count = min(self._store.settings["particles"], _MOST_FOR_SLICE)
        if self._sliced != (wanted := (found, name, count)):
            self._sliced = wanted
            self._slicer.run(lambda progress: (wanted, likelihood_slice(*wanted, progress)))

    def _show_slice(self, outcome: tuple[tuple[Fit, str, int], Slice]) -> None:
        (_, name, count), found = outcome
        if outcome[0] == self._sliced:
            self._cut.show(pictures.likelihood(name, found, count, self._truth))

    def _values(self) -> dict[str, float]:
        return self._fit.rounded() | self._first if self._fit else {}

    def _use_values(self) -> None:
        settings = self._store.settings
        if not self._fit or settings.kind("model") is not self._kind:
            return
        estimate = self._values()
        values: dict[str, object] = {f"model.{name}": value for name, value in estimate.items()}
        if settings["data"] == SIMULATED:  # whose true values would otherwise follow the model's
            values |= {f"true.{name}": settings[f"true.{name}"] for name in estimate}
        self._store.update(values | {"tab": "live"})

    def _save_csv(self) -> None:
        if found := self._fit:
            self._download.save(
                "draws.csv" if found.draws else "profiles.csv", found.csv().encode()
            )


def build(store: Store) -> pn.Column:
    return FitTab(store).layout
