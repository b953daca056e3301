"""The sidebar's sections. A folded one is built when it is first opened."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import panel as pn

from pfdash import diagnosis
from pfdash.form import Entry, Form
from pfdash.settings import ERROR_BARS, GIVEN, OWN_MODEL, RECORDED, SIMULATED, UPLOADED
from pfdash.store import Store
from pfdash.track import why_no_error_bars
from pfdash.widgets import Text, button, column
from pfengine.adaptive import RULES
from pfengine.data import DATASETS
from pfengine.filters import FILTERS
from pfengine.models import MODELS


@dataclass(frozen=True)
class Section:
    title: str
    build: Callable[[Store], Any]
    open: bool = False
    group: str = ""  # a heading above it
    shows_equations: bool = False


def _live_text(store: Store, words: Callable[[], str]) -> Text:
    text = Text()
    store.watch(lambda: text.show(words()))
    return text


def _recorded(store: Store) -> bool:
    return store.scene.recording is not None


def _model_and_data(store: Store) -> pn.Column:
    def model() -> Iterator[Entry]:
        own = store.settings.own_model
        options = {f"yours: {own.name or own.__name__}": OWN_MODEL} if own else {}
        options |= {name: name for name in MODELS}
        yield Entry("model", "Model", wide=True, options=options, disabled=_recorded(store))

    def data() -> Iterator[Entry]:
        files, options = store.files, {"simulated from the model": SIMULATED}
        options |= {dataset.title.partition(",")[0]: name for name, dataset in DATASETS.items()}
        for value, given in (GIVEN, store.host.data), (UPLOADED, files.uploaded):
            if given is not None:
                options[f"{value}: {given.name[:40]}"] = value
        if files.recording:
            options["recorded run"] = RECORDED
        yield Entry("data", "Data", wide=True, options=options)
        if store.settings["data"] == SIMULATED:
            yield Entry("steps", "Steps T")
        yield Entry("seed", "Seed", disabled=_recorded(store))

    def about_data() -> str:
        dataset, notes = DATASETS.get(store.settings["data"]), store.scene.data.notes
        return f"{dataset.title}. {dataset.credit}" if dataset else " ".join(notes[:3])

    summary = _live_text(
        store, lambda: "" if _recorded(store) else store.settings.kind("model").summary()
    )
    parts = [Form(store, model).layout, summary]
    if store.host.model_file:
        parts.append(button("Reload", lambda: store.update({}, reload_model=True)))
    return column(*parts, Form(store, data).layout, _live_text(store, about_data))


def _parameters(store: Store) -> pn.Column:
    def keys() -> list[str]:
        return [] if _recorded(store) else store.settings.keys_of("model")

    return column(Form(store, lambda: map(Entry, keys())).layout, _meanings(store, keys))


def _meanings(store: Store, keys: Callable[[], list[str]]) -> Text:
    def words() -> str:
        described = ((key.split(".")[-1], store.settings.parameter(key).meaning) for key in keys())
        return "\n".join(f"{name}: {meaning}" for name, meaning in described if meaning)

    return _live_text(store, words)


def _refusals(store: Store) -> dict[str, str]:
    """The menu's text for each filter that cannot run on this model."""
    reasons = {name: kind().why_not(store.scene.model) for name, kind in FILTERS.items()}
    return {
        name: f"{name}: {reason.removeprefix(f'The {name} filter ')}"
        for name, reason in reasons.items()
        if reason
    }


def _set_up(store: Store, prefix: str = "") -> Iterator[Entry]:
    settings, refused, mark = store.settings, _refusals(store), " B" if prefix else ""
    if _recorded(store):
        return
    options = {refused.get(name, name): name for name in FILTERS}
    yield Entry(prefix + "filter", f"Filter{mark}", True, options, unavailable=list(refused))
    unused = not FILTERS[settings[prefix + "filter"]].uses_resampler
    yield Entry(prefix + "particles", f"Particles N{mark}")
    yield Entry(prefix + "ess_threshold", f"ESS threshold{mark}", disabled=unused)
    yield Entry(prefix + "resampler", f"Resampler{mark}", disabled=unused)
    lacking = [name for name, rule in RULES.items() if store.scene.model.lacks(*rule.needs)]
    rules = {name: name for name in ("off", *RULES)}
    yield Entry(prefix + "adapt", f"Rule for N{mark}", options=rules, unavailable=lacking)
    yield from map(Entry, settings.keys_of(prefix + "filter"))


def _filter(store: Store) -> pn.Column:
    def about() -> str:
        if _recorded(store):
            return "A recorded run is played back as it was."
        return store.settings.kind("filter").summary()

    return column(Form(store, lambda: _set_up(store)).layout, _live_text(store, about))


def _filter_options(store: Store) -> pn.Column:
    def entries() -> Iterator[Entry]:
        yield from map(Entry, store.settings.keys_of("adapt"))
        invalid = list(ERROR_BARS[1:]) if why_no_error_bars(store.scene, store.settings) else []
        yield Entry("error_bars", "Error bars", True, {name: name for name in ERROR_BARS}, invalid)
        if store.settings["error_bars"] == "olsson-douc":
            yield Entry("error_lag", "Their lag")

    def described() -> list[str]:
        return store.settings.keys_of("filter") + store.settings.keys_of("adapt")

    why = _live_text(store, lambda: why_no_error_bars(store.scene, store.settings) or "")
    return column(Form(store, entries).layout, why, _meanings(store, described))


def _look_closer(store: Store) -> pn.Column:
    entries = [
        Entry("stages", "Stage mode: select, move, weight"),
        Entry("colour_lag", "Colour by ancestor at lag (0 for off)", wide=True),
    ]
    hint = Text("Click a particle to follow it. Space plays and pauses; the arrows step.")
    return column(Form(store, lambda: entries).layout, hint)


def _pause_when(store: Store) -> pn.Column:
    entries = [
        Entry("pause_ess", "ESS falls below"),
        Entry("pause_p", "p falls below"),
        Entry("pause_error", "Error exceeds"),
        Entry("error_against", "Error from"),
        Entry("pause_n", "N changes"),
        Entry("pause_merge", "Lineages merge"),
    ]
    return column(Form(store, lambda: entries).layout, Text("A limit of 0 never pauses."))


def _compare(store: Store) -> pn.Column:
    def entries() -> Iterator[Entry]:
        yield Entry("compare", "Run set-up B on the same data", disabled=_recorded(store))
        if store.settings["compare"]:
            yield from _set_up(store, "b.")
            if store.settings["b.adapt"] != "monitor":
                yield from map(Entry, store.settings.keys_of("b.adapt"))

    return Form(store, entries).layout


def _break_it(store: Store) -> pn.Column:
    def entries() -> Iterator[Entry]:
        if _recorded(store):
            return
        yield from (Entry("outlier_at", "Outlier at t"), Entry("outlier_size", "Outlier size (sd)"))
        yield from (Entry("gap_at", "Gap from t"), Entry("gap_length", "Gap length"))
        if store.settings["data"] == SIMULATED:
            yield from (Entry("jump_at", "Jump at t"), Entry("jump_size", "Jump size (sd)"))
            for key in store.settings.keys_of("true"):
                yield Entry(key, key.replace(".", " "))

    hint = "A step of 0 plants nothing. Simulated data use the true values; the filter does not."
    return column(Form(store, entries).layout, Text(hint))


SECTIONS = (
    Section("Model and data", _model_and_data, open=True),
    Section("Equations and parameters", _parameters, shows_equations=True),
    Section("Filter", _filter, open=True),
    Section("More filter options", _filter_options),
    Section("Diagnose", diagnosis.build, group="Debug"),
    Section("Look closer", _look_closer),
    Section("Pause when", _pause_when),
    Section("Compare", _compare),
    Section("Break it on purpose", _break_it),
)
