"""The Model selection tab: log Bayes factors over time, for several models on the same data."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import panel as pn

from pfdash.playback.store import Store
from pfdash.server.limits import MEGABYTE
from pfdash.state.settings import OWN_MODEL
from pfdash.tabs import parts
from pfdash.tabs.candidates import Candidate, checked_models, suggest
from pfdash.tabs.chart_rows import ChartRows
from pfdash.ui.controls import Field
from pfdash.ui.freshness import Freshness
from pfdash.ui.task import Task, Work
from pfdash.ui.widgets import STYLED, Text, button, column, grid
from pfengine.analysis.model_selection import REPLICATES, Comparison, compare_models
from pfengine.core.options import PARTICLES
from pfengine.core.parameters import Parameter
from pfengine.fitting import Fit
from pfengine.models import MODELS
from pfengine.plotting.charts import Chart, TimeAxis
from pfengine.plotting.palette import ESTIMATE, EXACT, SERIES_COLOURS
from pfengine.plotting.rendering import to_figure
from pfengine.progress import Progress, part_of

_COLOURS = (ESTIMATE, *SERIES_COLOURS[:5])
_MOST_STEPS_TO_AUTOSTART = 500
_COPIES = 6  # of every run's log-likelihoods, in memory while their variance is computed


def draw(found: Comparison) -> list[Any]:
    """Return Bokeh figures of the candidates' log Bayes factors and probabilities over time."""
    time = TimeAxis.of(found.data)
    factors, margins = found.log_bayes_factor, 2 * found.log_bayes_factor_se
    factors[np.isinf(factors)] = np.nan  # a line ends where its candidate, or the first, fails
    factor_series, probability_series = [], []
    rows = zip(found.labels, _COLOURS, factors, margins, found.probability, strict=False)
    for label, colour, factor, margin, probability in rows:
        if (margin > 0).any():
            factor_series.append(time.band(factor - margin, factor + margin, label, colour))
        factor_series.append(time.line(factor, label, colour, width=2))
        probability_series.append(time.line(probability, "", colour, tooltip=label))
    for exact in found.exact_log_bayes_factor[1:]:
        if np.isfinite(exact).any():
            exact_line = time.line(exact, "exact", EXACT, dashed=True, width=1.4, tooltip="")
            factor_series.append(exact_line)
    limits = (-0.04, 1.04)
    charts = [
        Chart("", time.label, "log Bayes factor", factor_series, height=290),
        Chart("", time.label, "probability", probability_series, height=140, y_limits=limits),
    ]
    return [to_figure(chart) for chart in charts]


def scores(found: Comparison) -> dict[str, list[str]]:
    """Return {heading: cells} for the table of the compared models at the last time step.

    It gives each model's log-likelihood, log Bayes factor (estimated and exact) and probability.
    """

    def last(values: np.ndarray, form: str = ".2f") -> list[str]:
        return [parts.number(value, form) for value in values[:, -1]]

    errors = last(found.log_bayes_factor_se)
    factors = zip(last(found.log_bayes_factor), ["", *errors[1:]], strict=True)
    return {
        "candidate": list(found.labels),
        "log-likelihood": last(found.log_likelihood),
        "log Bayes factor": [f"{it} ± {error}" if error else it for it, error in factors],
        "exact": last(found.exact_log_bayes_factor),
        "probability": last(found.probability, ".1%"),
    }


def verdict(found: Comparison) -> str:
    """Return sentences that name the best candidate and any with zero estimated likelihood."""
    ends = zip(found.labels, found.impossible_from, strict=True)
    impossible = [f"{label} (from t = {t})" for label, t in ends if t is not None]
    lines = [] if found.best is None else [f"Highest estimated evidence: {found.best}"]
    if impossible:
        lines.append(f"No particle fits the data, so the score is -inf: {'; '.join(impossible)}")
    return "\n".join(lines)


class _CandidateRow:
    """The controls of one candidate: its model, its parameter changes and a Remove button."""

    def __init__(
        self,
        candidate: Candidate,
        models: dict[str, str],
        changed: Callable[[], None],
        remove: Callable[["_CandidateRow"], None],
    ) -> None:
        wide = STYLED | {"sizing_mode": "stretch_width", "margin": (2, 0)}
        self.model = pn.widgets.Select(options=models, value=candidate.model, **wide)
        self.changes = pn.widgets.TextInput(
            value=candidate.changes, placeholder="changes, as name=value", max_length=200, **wide
        )
        self.changes.styles = {"grid-column": "1 / -1", "min-width": "0"}
        self.remove = button("Remove", lambda: remove(self))
        self.remove.param.update(align="end", margin=(2, 0))
        self.layout = grid(self.model, self.remove, self.changes, columns="minmax(0, 1fr) auto")
        self.model.param.watch(lambda _: self.changes.param.update(value=""), "value")
        for widget in (self.model, self.changes):
            widget.param.watch(lambda _: changed(), "value")

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.model.value, self.changes.value)


class SelectionTab:
    def __init__(self, store: Store) -> None:
        self._store, self._list, self._hint = store, column(), Text()
        self._rows: list[_CandidateRow] = []
        self._suggested: list[Candidate] = []
        self._fits: dict[str, Fit] = {}  # the Fit tab's, as far as they are of these data
        self._fresh = Freshness(store, "Compare models", self._inputs)
        # Bayes factors need more particles than a picture does.
        count = replace(PARTICLES, default=min(1000, store.host.limits.max_particles))
        self._options = [
            Field("Particles a run", count, self._fresh.check),
            Field("Runs of each", replace(REPLICATES, default=10), self._fresh.check),
            Field("Exact values, where they exist", Parameter(True), self._fresh.check),
        ]
        self._add = button("Add a candidate", self._add_row)
        self._task = Task(store, "Compare models", self._prepare, self._show)
        self._charts, self._table = ChartRows(store), parts.TextTable()
        self._verdict, self._note = Text(tone="strong"), Text()
        self._empty = parts.placeholder(
            "The evidence for each candidate against the first is drawn here as the data come in, "
            "with its Monte Carlo spread and, where there is one, its exact value."
        )
        about = "Which model do the sidebar's data favour? Each is measured against the first."
        controls = [parts.heading("Model selection", about), self._task.layout, self._fresh.note]
        controls += [grid(*self._options), self._list]
        controls += [self._add, self._hint]
        results = [self._empty, self._verdict, self._charts.layout, self._table, self._note]
        self.layout = parts.side_by_side(controls, results, width=270)
        store.watch(self._follow_sidebar)
        if len(store.problem.data) <= _MOST_STEPS_TO_AUTOSTART:
            self._task.start()

    def _candidates(self) -> list[Candidate]:
        """Return the models that the user has listed, each with its typed parameter changes."""
        return [row.candidate for row in self._rows]

    def _inputs(self) -> object:
        """Return the candidates and the options, for telling whether the result is out of date."""
        return self._candidates(), [it.text for it in self._options]

    def _follow_sidebar(self) -> None:
        """Update the list of models to compare, after a change of settings or a new SMC² fit.

        Entries that the user has edited stay until the sidebar shows another model. Adding a fit
        also starts the comparison, if the series is short.
        """
        store, before = self._store, self._suggested
        after = suggest(store.settings, store.problem.data.observations.shape[1])
        untouched = [it for it in self._candidates() if it.model not in self._fits] == before
        replace_all = after != before and (untouched or after[0] != before[0])
        observed = store.problem.data.observations
        fits = {
            label: fit
            for label, fit in store.fits.items()
            if np.array_equal(fit.data.observations, observed, equal_nan=True)
        }
        if not replace_all and fits == self._fits:
            return
        added = [
            label for label, fit in fits.items() if replace_all or fit is not self._fits.get(label)
        ]
        unchanged = fits.keys() - added
        gone = {*self._fits, *added} - unchanged
        kept = after if replace_all else [it for it in self._candidates() if it.model not in gone]
        candidates = kept[: len(_COLOURS) - len(added)] + [Candidate(label) for label in added]
        self._suggested, self._fits = after if replace_all else before, fits
        self._rows = [self._row(candidate) for candidate in candidates]
        self._changed()
        if added and len(store.problem.data) <= _MOST_STEPS_TO_AUTOSTART:
            self._task.start(afresh=True)

    def _row(self, candidate: Candidate) -> _CandidateRow:
        """Return new controls for a candidate, whose menu offers every model and fit."""
        models = {name: name for name in (*self._fits, *MODELS)}
        if own := self._store.settings.own_model:
            models = {f"yours: {own.name or own.__name__}": OWN_MODEL} | models
        return _CandidateRow(candidate, models, self._changed, self._remove_row)

    def _add_row(self) -> None:
        """Add a candidate with the sidebar's model, unless every chart colour is in use."""
        if len(self._rows) < len(_COLOURS):
            self._rows.append(self._row(Candidate(self._store.settings["model"])))
            self._changed()

    def _remove_row(self, row: _CandidateRow) -> None:
        """Remove one candidate's controls from the list."""
        self._rows = [other for other in self._rows if other is not row]
        self._changed()

    def _changed(self) -> None:
        """Refresh the controls after the list of models to compare has changed.

        This renumbers the rows, enables or disables their inputs and buttons, lists the models'
        parameter names, and updates the warning that the result is out of date.
        """
        settings, hints = self._store.settings, {}
        for number, row in enumerate(self._rows, 1):
            row.changes.disabled = row.model.value in self._fits
            if not row.changes.disabled:
                kind = settings.changed({"model": row.model.value}).kind("model")
                names = ", ".join(kind.parameters) or "no parameters"
                hints[kind] = f"{kind.name or kind.__name__} has {names}."
            row.model.label = f"Candidate {number}"
            row.remove.disabled = len(self._rows) <= 2
        if (layouts := [row.layout for row in self._rows]) != self._list.objects:
            self._list.objects = layouts
        self._hint.show("\n".join(hints.values()))
        self._add.disabled = len(self._rows) >= len(_COLOURS)
        self._fresh.check()

    def _prepare(self) -> Work:
        """Return the background job that compares the listed models by their evidence.

        The job returns (comparison, table columns, figures). Raise InputError if an option is
        invalid or the memory needed is over the server's limit.
        """
        store, candidates, fits = self._store, self._candidates(), self._fits
        settings, data, limits = store.settings, store.problem.data, store.host.limits
        count, runs, exact = (option.value for option in self._options)
        options = parts.filter_options(store)
        options.update(particles=count, adapt=None)
        needed = 8 * _COPIES * len(candidates) * runs * len(data) / MEGABYTE
        limits.require("The memory that these runs need, in MB,", needed, "max_memory_mb")
        self._fresh.started()

        def work(progress: Progress) -> tuple[Comparison, dict[str, list[str]], list[Any]]:
            models = checked_models(candidates, settings, data, options, limits, fits)
            report = part_of(progress, 0, 0.9)
            found = compare_models(
                models, data, replicates=runs, exact=exact, progress=report, **options
            )
            return found, scores(found), draw(found)

        return work

    def _show(self, outcome: tuple[Comparison, dict[str, list[str]], list[Any]]) -> None:
        """Show a finished model comparison: the best model, the charts and the evidence table.

        `outcome` is (the comparison, the table's columns, the figures).
        """
        found, columns, figures = outcome
        self._empty.visible = False
        self._verdict.show(verdict(found))
        self._charts.show(figures)
        self._table.show_columns(columns)
        legend = (
            "Above 0, the data so far favour a candidate over the first. Bands are two Monte Carlo "
            "standard errors, and ± is one. Probabilities start from equal odds."
        )
        self._note.show("\n".join([legend, *found.notes[:3]]))
        self._fresh.finished()


def build(store: Store) -> pn.Column:
    return SelectionTab(store).layout
