"""What the sidebar shows for a session, as plain data for static/sidebar.js.

The browser only asks for changes, and is told what to show after each. Widgets that both sides
may set at once end up disagreeing with the run.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pfdash.server.host import Host
from pfdash.state.filter_run import why_no_error_bars
from pfdash.state.problem import Files
from pfdash.state.session import Session
from pfdash.state.settings import BUGGY, GIVEN, OWN_MODEL, RECORDED, SIMULATED, UPLOADED
from pfdash.ui.controls import describe_control
from pfengine.adaptive import RULES
from pfengine.data import DATASETS
from pfengine.errors import short_form
from pfengine.exact import has_exact_filter
from pfengine.filters import FILTERS
from pfengine.models import MODELS
from pfengine.models.user import PlainModel

Item = dict[str, Any]
_SLIDE_N_TO = 100_000  # a larger N can be typed, but a slip of the slider should not cost seconds


def remark(key: str, text: str | None) -> Item:
    return {"kind": "remark", "key": key, "text": text or ""}


class Sidebar:
    """Builds the sidebar's controls and texts for a session, as dicts for the browser to draw.

    Each public method except `field` yields the items of one section.
    """

    def __init__(self, session: Session, files: Files, host: Host) -> None:
        self._settings, self._problem = session.settings, session.problem
        self._files, self._host = files, host
        self._recorded = session.problem.recording is not None
        self._chooses_model = not self._recorded or self._settings["audit"]

    def field(
        self,
        key: str,
        label: str = "",
        *,
        wide: bool = False,
        disabled: bool = False,
        menu: Mapping[str, str] | None = None,
        refused: Mapping[str, str | None] | None = None,
    ) -> Item:
        """Return the dict from which the browser draws the control for the setting `key`.

        `label` defaults to the key's last part, and a `wide` control takes a whole row. `menu` maps
        values to their labels, and `refused` maps them to the reason, if any, for disabling them.
        """
        label, settings = label or key.rpartition(".")[2], self._settings
        is_count = key.endswith("particles")
        return {"kind": "control", "key": key} | describe_control(
            label,
            settings.parameter(key),
            settings[key],
            wide=wide,
            disabled=disabled,
            menu=menu,
            refused=refused,
            slide_to=min(self._host.limits.max_particles, _SLIDE_N_TO) if is_count else None,
        )

    def model_and_data(self) -> Iterator[Item]:
        settings, own = self._settings, self._settings.own_model
        models = {OWN_MODEL: f"yours: {own.name or own.__name__}"} if own else {}
        models |= {name: name for name in MODELS}
        if self._recorded:
            yield self.field("audit", "Audit against a model")
        if self._chooses_model:
            yield self.field("model", "Model", wide=True, menu=models)
            about = self._problem.why_no_audit or settings.kind("model").summary()
            yield remark("about the model", about)
            if isinstance(self._problem.model, PlainModel) and not self._recorded:
                yield self.field("compile", "Compile the model")
                yield remark("about compiling", self._problem.about_compiling)
        if self._host.model_file:
            yield {"kind": "reload", "key": "reload"}
        sources = {SIMULATED: "simulated from the model"}
        sources |= {name: dataset.title.partition(",")[0] for name, dataset in DATASETS.items()}
        for value, given in (GIVEN, self._host.data), (UPLOADED, self._files.uploaded):
            if given is not None:
                sources[value] = f"{value}: {given.name[:40]}"
        sources[BUGGY] = "a recorded filter with a bug"
        if self._files.recording:
            sources[RECORDED] = "recorded run"
        yield self.field("data", "Data", wide=True, menu=sources)
        if settings["data"] == SIMULATED:
            yield self.field("steps", "Steps T")
        if self._problem.has_model:
            yield self.field("seed", "Seed")
        dataset, notes = DATASETS.get(settings["data"]), " ".join(self._problem.data.notes[:3])
        yield remark("about the data", f"{dataset.title}. {dataset.credit}" if dataset else notes)

    def parameters(self) -> Iterator[Item]:
        yield {"kind": "equations", "key": "equations", "lines": self._problem.model.equations}
        if self._chooses_model:
            yield from map(self.field, self._settings.keys_of("model"))
            yield self._meanings("model")

    def filter(self) -> Iterator[Item]:
        if self._recorded:
            yield remark("about", "A recorded run is played back as it was.")
        else:
            yield from self._set_up("")
            yield remark("about", self._settings.kind("filter").summary())

    def filter_options(self) -> Iterator[Item]:
        why = why_no_error_bars(self._problem, self._settings)
        if not self._recorded:
            yield from map(self.field, self._settings.keys_of("adapt"))
            yield self._meanings("filter", "adapt")
        methods = self._settings.parameter("error_bars").choices[1:]
        refused = dict.fromkeys(methods, "not valid here") if why else None
        yield self.field("error_bars", "Error bars", wide=True, refused=refused)
        if self._settings["error_bars"] == "olsson-douc":
            yield self.field("error_lag", "Their lag")
        yield remark("why", why)
        if has_exact_filter(self._problem.model):
            yield self.field("exact", "Exact answer", wide=True)

    def look_closer(self) -> Iterator[Item]:
        yield self.field("stages", "Stage mode: select, move, weight")
        yield self.field("truth", "Show the truth", disabled=self._problem.truth is None)
        yield self.field(
            "forecast", "Forecast steps (0 for none)", wide=True, disabled=self._recorded
        )
        yield self.field("colour_lag", "Colour by ancestor at lag (0 for off)", wide=True)
        yield remark("hint", "Click a particle to follow it. Space plays; the arrows step.")

    def pause_when(self) -> Iterator[Item]:
        yield self.field("pause_ess", "ESS falls below")
        yield self.field("pause_p", "p falls below")
        yield self.field("pause_error", "Error exceeds")
        yield self.field("error_against", "Error from")
        yield self.field("pause_n", "N changes")
        yield self.field("pause_merge", "Lineages merge")
        yield remark("hint", "A limit of 0 never pauses.")

    def compare(self) -> Iterator[Item]:
        possible = self._problem.has_model
        yield self.field("compare", "Run set-up B on the same data", disabled=not possible)
        if self._settings["compare"] and possible:
            yield from self._set_up("b.")
            if self._settings["b.adapt"] != "monitor":
                yield from map(self.field, self._settings.keys_of("b.adapt"))

    def break_it(self) -> Iterator[Item]:
        if self._recorded:
            yield remark("hint", "A recorded run cannot be changed.")
            return
        yield self.field("outlier_at", "Outlier at t")
        yield self.field("outlier_size", "Outlier size (sd)")
        yield self.field("gap_at", "Gap from t")
        yield self.field("gap_length", "Gap length")
        if self._settings["data"] == SIMULATED:
            yield self.field("jump_at", "Jump at t")
            yield self.field("jump_size", "Jump size (sd)")
            for key in self._settings.keys_of("true"):
                yield self.field(key, key.replace(".", " "))
        yield remark("hint", "Step 0 plants nothing. Only the simulation uses the true values.")

    def _set_up(self, prefix: str) -> Iterator[Item]:
        settings, model, mark = self._settings, self._problem.model, " B" if prefix else ""
        filters = {name: short_form(kind().why_not(model) or "") for name, kind in FILTERS.items()}
        lacking = {name: model.lacks(*kind.needs) for name, kind in RULES.items()}
        rules = {name: f"needs {method}" for name, method in lacking.items() if method}
        unused = not FILTERS[settings[prefix + "filter"]].uses_resampler
        yield self.field(prefix + "filter", f"Filter{mark}", wide=True, refused=filters)
        yield self.field(prefix + "particles", f"Particles N{mark}")
        yield self.field(prefix + "ess_threshold", f"ESS threshold{mark}", disabled=unused)
        yield self.field(prefix + "resampler", f"Resampler{mark}", disabled=unused)
        yield self.field(prefix + "adapt", f"Rule for N{mark}", refused=rules)
        yield from map(self.field, settings.keys_of(prefix + "filter"))

    def _meanings(self, *groups: str) -> Item:
        described = (self._settings.kind(group).parameters.items() for group in groups)
        lines = (f"{name}: {it.meaning}" for items in described for name, it in items if it.meaning)
        return remark("meanings", "\n".join(lines))


@dataclass(frozen=True)
class Section:
    title: str
    items: Callable[[Sidebar], Iterable[Item]] | None  # None for the diagnosis, a Panel layout
    open: bool = False
    group: str = ""  # a heading above it


SECTIONS = (
    Section("Model and data", Sidebar.model_and_data, open=True),
    Section("Equations and parameters", Sidebar.parameters),
    Section("Filter", Sidebar.filter, open=True),
    Section("More filter options", Sidebar.filter_options),
    Section("Diagnose", None, group="Debug"),
    Section("Look closer", Sidebar.look_closer),
    Section("Pause when", Sidebar.pause_when),
    Section("Compare", Sidebar.compare),
    Section("Break it on purpose", Sidebar.break_it),
)


def sidebar_items(session: Session, files: Files, host: Host) -> list[list[Item]]:
    sidebar = Sidebar(session, files, host)
    return [list(section.items(sidebar)) if section.items else [] for section in SECTIONS]
