"""Copying a model, filter or rule with other parameter values, and losing nothing else.

The copy is made by calling the constructor again, so that whatever it computes from the parameters
is up to date. Then the user's later changes to attributes are applied to the copy. Attributes that
the object's own methods write during a run are caches, and start afresh.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Collection, Mapping
from copy import copy as shallow_copy
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from types import FrameType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from pfengine.core.bytecode import (
    function_of,
    is_users_module,
    methods_of,
    names_used,
    names_written,
    reachable_methods,
)
from pfengine.errors import InputError, warn_user

_MISSING = object()
_SCALARS = (int, float, complex, str, bytes, np.generic, type(None))
_MAX_DEPTH = 8  # of containers within containers; it also ends a cycle


class CannotCopy(InputError):
    """A copy with other parameter values would not be the same model."""


@dataclass(eq=False)
class ConstructorCall:
    """The arguments that an object was made with."""

    positional: tuple[Any, ...] = ()
    keywords: dict[str, Any] = field(default_factory=dict)
    # The attributes of two more objects made by this call, for comparison. Filled on first use.
    repeats: list[dict[str, Any]] = field(default_factory=list)

    def __reduce__(self) -> tuple[Any, ...]:
        return ConstructorCall, (self.positional, self.keywords)

    def with_values(self, kind: type, values: Mapping[str, Any]) -> ConstructorCall:
        """Return this call with `values` put in, as far as the constructor takes them."""
        leading, named, takes_any = _signature(kind.__init__)  # type: ignore[misc]
        positional, keywords = list(self.positional), dict(self.keywords)
        for name, value in values.items():
            if name in leading[: len(positional)]:
                positional[leading.index(name)] = value
            elif takes_any or name in named:
                keywords[name] = value
        return ConstructorCall(tuple(positional), keywords)

    def attributes(self, kind: type, repeat: int = 0) -> dict[str, Any]:
        """Return the attributes of an untouched object made by this call."""
        while len(self.repeats) <= repeat:
            self.repeats.append(vars(kind(*self.positional, **self.keywords)))
        return self.repeats[repeat]


@lru_cache(maxsize=256)
def _signature(constructor: Any) -> tuple[list[str], set[str], bool]:
    """Return the positional names, the keyword names, and whether there is a `**keywords`."""
    parameters = list(inspect.signature(constructor).parameters.values())[1:]
    leading = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    named = {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    return leading, named, any(p.kind is p.VAR_KEYWORD for p in parameters)


def takes_by_name(kind: type, argument: str) -> bool:
    """Return whether the class's `__init__` has a keyword argument of this name."""
    return argument in _signature(kind.__init__)[1]  # type: ignore[misc]


def constructor_call(original: Any) -> ConstructorCall:
    """Return how an object was made. A class's own `__getstate__` may have lost the record."""
    call = getattr(original, "_constructor_call", None)
    return call or ConstructorCall().with_values(type(original), original.values)


def assigned_names(original: Any) -> frozenset[str]:
    """Return the attributes that the user has assigned since the object was made."""
    return getattr(original, "_assigned_names", frozenset())


def is_running(owner: Any) -> bool:
    """Return whether a method that the engine calls, or a property's getter, is on the stack."""
    kind = type(owner)
    frame: FrameType | None = sys._getframe(1)
    while frame:
        name = frame.f_code.co_name
        if name in kind._run_time_methods and frame.f_code.co_argcount:
            first_argument = frame.f_locals.get(frame.f_code.co_varnames[0])
            if hasattr(first_argument, "_run_time_methods"):  # not a function of the same name
                return True
        member = getattr(kind, name, None)
        if isinstance(member, property | cached_property):
            getter = function_of(member)
            if getter and getter.__code__ is frame.f_code:
                return True
        frame = frame.f_back
    return False


def caches_of(original: Any) -> set[str]:
    """Return the attributes that the object's own methods and properties fill in during a run."""
    kind = type(original)
    members = {name: getattr(kind, name) for name, _ in methods_of(kind)}
    lazy = {name for name, member in members.items() if isinstance(member, cached_property)}
    getters = {name for name, member in members.items() if isinstance(member, property)}
    methods = reachable_methods(kind, {*kind._run_time_methods, *lazy, *getters})
    written = {name for code in methods for name in names_written(code)}
    return (written | lazy) - assigned_names(original)


def construct_again(target: Any, call: ConstructorCall) -> None:
    """Run `__init__` again on `target` itself, and then restore the user's changes to it."""
    before = shallow_copy(target)
    vars(target).clear()
    del target._constructor_call
    target._assigned_names = frozenset()
    type(target).__init__(target, *call.positional, **call.keywords)
    target._constructor_call = call
    copy_changes(before, target)
    for base in type(target).__mro__:
        for member in vars(base).values():
            if hasattr(type(member), "cache_clear"):  # functools.cache knows only the identity
                member.cache_clear()


def changed_attributes(original: Any) -> dict[str, Any]:
    """Return the attributes that calling the constructor again would not give."""
    kind, attributes = type(original), vars(original)
    changed = {
        name: attributes[name] for name in sorted(assigned_names(original)) if name in attributes
    }
    if not is_users_module(kind.__module__):
        return changed
    others = attributes.keys() - kind.parameters.keys() - changed.keys()
    for name in sorted(others and others - caches_of(original)):
        untouched = constructor_call(original).attributes(kind).get(name, _MISSING)
        if not same_data(attributes[name], untouched):
            changed[name] = attributes[name]
    return changed


def constructor_arguments(original: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the positional and keyword arguments that make the object with its present values."""
    call = constructor_call(original).with_values(type(original), original.values)
    return call.positional, call.keywords


def copy_changes(original: Any, copy: Any, arguments: Collection[str] = ()) -> None:
    """Give a newly made `copy` the attributes that were changed on `original`.

    `arguments` names the constructor's arguments, other than parameters, that differ for the copy.
    Raises CannotCopy for an attribute that was changed and also depends on a parameter that
    differs, since neither its old nor its new value would be right.
    """
    changed = changed_attributes(original)
    if not changed:
        return
    old, new = original.values, copy.values
    moved = {*arguments, *(name for name in old if not same_data(old[name], new[name]))}
    for name, value in changed.items():
        if name in arguments or (name in vars(copy) and _is_as_constructed(original, name)):
            continue
        if moved:
            _refuse_if_stale(original, copy, name, moved)
        if isinstance(value, MethodType) and value.__self__ is original:
            value = MethodType(value.__func__, copy)
        setattr(copy, name, value)


def _is_as_constructed(original: Any, name: str) -> bool:
    """Return whether an assigned attribute holds the value that the constructor gave it."""
    untouched = constructor_call(original).attributes(type(original)).get(name, _MISSING)
    return same_data(vars(original)[name], untouched, strict=True)


def _refuse_if_stale(original: Any, copy: Any, name: str, moved: set[str]) -> None:
    kind, call = type(original), constructor_call(original)
    label, parameters = f"{kind.__name__}.{name}", ", ".join(sorted(moved))
    if name not in vars(copy):
        for method, code in methods_of(kind):
            if name in names_written(code) and moved & names_used(code) and method != "__init__":
                raise CannotCopy(
                    f"{method}() computes {label} from {parameters}, so a copy with other values "
                    f"would keep a stale {name}. Call {method}() in __init__."
                )
    elif not same_data(vars(copy)[name], call.attributes(kind).get(name, _MISSING)):
        if same_data(call.attributes(kind).get(name), call.attributes(kind, 1).get(name)):
            raise CannotCopy(
                f"{label} was changed after __init__ had computed it from {parameters}, so it is "
                "not known what it should be for other values. Pass it to __init__ instead."
            )
        if name not in assigned_names(original):
            warn_user(
                f"{label} differs each time that __init__ runs, so copies keep the present value. "
                "If it depends on a parameter, draw it from a fixed seed."
            )


def same_data(a: Any, b: Any, *, strict: bool = False, depth: int = 0) -> bool:
    """Return whether two values hold the same numbers, arrays and text.

    Objects that cannot be looked into, such as functions and a library's objects, count as the
    same if their types are. With `strict` they count as different.
    """
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, _SCALARS):
        return bool(a == b or (a != a and b != b))
    if isinstance(a, np.ndarray) and a.dtype != object:
        return a.dtype == b.dtype and a.shape == b.shape and a.tobytes() == b.tobytes()
    if type(a).__module__.startswith("pandas") and hasattr(a, "equals"):
        return bool(a.equals(b))
    parts, others = _parts(a), _parts(b)
    if parts is None or others is None or depth > _MAX_DEPTH:
        return not strict
    return parts.keys() == others.keys() and all(
        same_data(parts[key], others[key], strict=strict, depth=depth + 1) for key in parts
    )


def _parts(value: Any) -> Mapping[Any, Any] | None:
    """Return what a container or a user's object holds, or None for anything else."""
    kind = type(value)
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, set | frozenset):
        return dict.fromkeys(value)
    if isinstance(value, SimpleNamespace):
        return vars(value)
    if not is_users_module(kind.__module__) or not hasattr(value, "__dict__"):
        return None
    if hasattr(value, "_run_time_methods"):  # a model within a model
        caches = caches_of(value)
    else:
        methods = [code for name, code in methods_of(kind) if not name.endswith("init__")]
        caches = {name for code in methods for name in names_written(code)}
        caches |= {name for name, _ in methods_of(kind)}  # cached properties
    return {name: part for name, part in vars(value).items() if name not in caches}
