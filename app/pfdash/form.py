"""A group of widgets that stays in step with the store's settings."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pfdash.store import Store
from pfdash.widgets import Field, grid
from pfengine.parameters import Parameter


@dataclass(frozen=True)
class Entry:
    key: str
    label: str = ""  # by default the last part of the key
    wide: bool = False
    options: Mapping[str, str] | None = None  # text -> value, if not all the choices as they are
    unavailable: list[str] = field(default_factory=list)
    disabled: bool = False


class Form:
    """`entries` says which settings to offer, and is asked again after every change."""

    def __init__(self, store: Store, entries: Callable[[], Iterable[Entry]]) -> None:
        self._store, self._entries = store, entries
        self._fields: dict[tuple[str, str, Parameter[Any]], Field] = {}
        self.layout = grid()
        store.watch(self._refresh)

    def _refresh(self) -> None:
        settings, fields = self._store.settings, {}
        for entry in self._entries():
            parameter, label = (
                settings.parameter(entry.key),
                entry.label or entry.key.split(".")[-1],
            )
            identity = entry.key, label, parameter
            fields[identity] = made = self._fields.get(identity) or Field(
                label, parameter, partial(self._change, entry.key), entry.wide
            )
            made.show(settings[entry.key], entry.disabled, entry.options, entry.unavailable)
        if list(fields) != list(self._fields):
            self.layout.objects = [made.widget for made in fields.values()]
        self._fields = fields

    def _change(self, key: str, value: object) -> None:
        self._store.update({key: None if value == "" else value})
