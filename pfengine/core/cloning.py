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
from types import FrameType
from typing import Any

from pfengine.core.bytecode import (
    function_of,
    is_users_module,
    methods_of,
    names_used,
    names_written,
    reachable_methods,
)
from pfengine.core.contents import DataCopier, attributes_of, same_data
from pfengine.errors import InputError, warn_user

DELETED = object()  # marks an attribute that is absent


class CannotCopy(InputError):
    """Raised when a model, filter or rule cannot be copied faithfully with new parameter values.

    One cause is an attribute that the user edited and that also depends on a changed parameter.
    """


@dataclass(eq=False)
class ConstructorCall:
    """The arguments that an object was constructed with, kept so that it can be built again."""

    positional: tuple[Any, ...] = ()
    keywords: dict[str, Any] = field(default_factory=dict)
    # The attributes of up to two fresh objects made by this call. Comparing them shows whether
    # `__init__` is deterministic. Filled on first use.
    repeats: list[dict[str, Any]] = field(default_factory=list)

    def __reduce__(self) -> tuple[Any, ...]:
        return ConstructorCall, (self.positional, self.keywords)

    def with_values(self, kind: type, values: Mapping[str, Any]) -> ConstructorCall:
        """Return a copy of this call in which `values` replace the arguments of those names.

        Names that the constructor of `kind` does not accept are ignored.
        """
        leading, named, takes_any = _signature(kind.__init__)  # type: ignore[misc]
        positional, keywords = list(self.positional), dict(self.keywords)
        for name, value in values.items():
            if name in leading[: len(positional)]:
                positional[leading.index(name)] = value
            elif takes_any or name in named:
                keywords[name] = value
        return ConstructorCall(tuple(positional), keywords)

    def arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Return copies of the positional and keyword arguments, which `__init__` may write to."""
        return DataCopier()((self.positional, self.keywords))  # type: ignore[no-any-return]

    def make(self, kind: type) -> Any:
        """Return a new instance of the class `kind`, built from copies of the stored arguments."""
        positional, keywords = self.arguments()
        return kind(*positional, **keywords)

    def attributes(self, kind: type, repeat: int = 0) -> dict[str, Any]:
        """Return the attributes of a fresh instance of `kind` made by this call.

        Instances are cached, and each value of `repeat` selects a separate one.
        """
        while len(self.repeats) <= repeat:
            self.repeats.append(attributes_of(self.make(kind)))
        return self.repeats[repeat]


@lru_cache(maxsize=256)
def _signature(constructor: Any) -> tuple[list[str], set[str], bool]:
    """Return a constructor's positional names, keyword names, and whether it takes `**kwargs`."""
    parameters = list(inspect.signature(constructor).parameters.values())[1:]
    leading = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    named = {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    return leading, named, any(p.kind is p.VAR_KEYWORD for p in parameters)


def takes_by_name(kind: type, argument: str) -> bool:
    """Return whether the class's `__init__` has a keyword argument of this name."""
    return argument in _signature(kind.__init__)[1]  # type: ignore[misc]


def constructor_call(original: Any) -> ConstructorCall:
    """Return the recorded constructor arguments of `original`, a model, filter or rule.

    If the record was lost, as a custom `__getstate__` may cause, it is rebuilt from the object's
    parameter values.
    """
    call = getattr(original, "_constructor_call", None)
    return call or ConstructorCall().with_values(type(original), original.values)


def assigned_names(original: Any) -> frozenset[str]:
    """Return the names of the attributes that the user set on `original` after construction.

    Parameters, and assignments made by the object's own methods, do not count.
    """
    return getattr(original, "_assigned_names", frozenset())


def _first_argument(frame: FrameType) -> Any:
    code = frame.f_code
    return frame.f_locals.get(code.co_varnames[0]) if code.co_argcount else None


def is_in_own_method(owner: Any, frame: FrameType) -> bool:
    """Return whether the stack frame is a call of a user-written method with `owner` as `self`."""
    is_method = any(code is frame.f_code for _, code in methods_of(type(owner)))
    return is_method and _first_argument(frame) is owner


def is_running(owner: Any) -> bool:
    """Return whether the current call comes from a running filter or from a property of `owner`.

    `owner` is a model, filter or rule. The answer is True if a method that the engine calls, such
    as `sample_transition`, or a property getter of `owner`'s class, is on the call stack.
    """
    kind = type(owner)
    frame: FrameType | None = sys._getframe(1)
    while frame:
        name = frame.f_code.co_name
        # A plain function may share a method's name, so its first argument is checked too.
        if name in kind._run_time_methods and hasattr(_first_argument(frame), "_run_time_methods"):
            return True
        member = getattr(kind, name, None)
        if isinstance(member, property | cached_property):
            getter = function_of(member)
            if getter and getter.__code__ is frame.f_code:
                return True
        frame = frame.f_back
    return False


def caches_of(original: Any) -> set[str]:
    """Return the names of the attributes that the object's own methods fill in during a run.

    Cached properties count too. Attributes that the user assigned from outside do not.
    """
    kind = type(original)
    members = {name: getattr(kind, name) for name, _ in methods_of(kind)}
    lazy = {name for name, member in members.items() if isinstance(member, cached_property)}
    getters = {name for name, member in members.items() if isinstance(member, property)}
    methods = reachable_methods(kind, {*kind._run_time_methods, *lazy, *getters})
    written = {name for code in methods for name in names_written(code)}
    return (written | lazy) - assigned_names(original)


def construct_again(target: Any, call: ConstructorCall) -> None:
    """Run `__init__` again on `target` itself, with the arguments in `call`.

    The old attributes are cleared first, and those that the user changed after the first
    construction are restored afterwards. Any `functools` caches on the class's methods are emptied.
    """
    before = shallow_copy(target)
    before._constructor_call = constructor_call(target)
    vars(target).clear()
    del target._constructor_call
    target._assigned_names = frozenset()
    positional, keywords = call.arguments()
    type(target).__init__(target, *positional, **keywords)
    target._constructor_call = call
    copy_changes(before, target)
    for base in type(target).__mro__:
        for member in vars(base).values():
            # functools.cache keys on the object's identity, so its entries are stale
            if hasattr(type(member), "cache_clear"):
                member.cache_clear()


def changed_attributes(original: Any) -> dict[str, Any]:
    """Return {name: value} for the attributes of `original` changed since its construction.

    Changes in place are found by comparison with a newly constructed instance. Parameters, and
    caches that its methods fill during a run, are left out. A deleted attribute has the value
    `DELETED`.
    """
    kind, attributes = type(original), attributes_of(original)
    changed = {name: attributes[name] for name in assigned_names(original) & attributes.keys()}
    holds_more = attributes.keys() - kind.parameters.keys() - changed.keys()
    has_own_constructor = is_users_module(kind.__init__.__module__)
    if has_own_constructor or (holds_more and is_users_module(kind.__module__)):
        untouched = constructor_call(original).attributes(kind)
        others = {*attributes, *untouched} - {*kind.parameters, *changed, *caches_of(original)}
        for name in others:
            value = attributes.get(name, DELETED)
            if not same_data(value, untouched.get(name, DELETED), kind):
                changed[name] = value
    return dict(sorted(changed.items()))


def constructor_arguments(original: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return (args, kwargs) that would construct `original` with its current parameter values."""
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
    kind, call, old, new = type(original), constructor_call(original), original.values, copy.values
    differing = {*arguments, *(name for name in old if not same_data(old[name], new[name], kind))}

    def substitute(value: Any) -> Any:
        # A shallow copy, such as `compile` makes, refers to the model that it was copied from.
        is_shallow_copy = type(value) is kind and constructor_call(value) is call
        return copy if is_shallow_copy or value is original or value is copy else None

    copier = DataCopier(substitute)
    for name, value in changed.items():
        if name in arguments or (
            differing and not _should_carry_over(original, copy, name, differing)
        ):
            continue
        if value is DELETED:
            vars(copy).pop(name, None)
        else:
            object.__setattr__(copy, name, copier(value))
    copy._assigned_names = assigned_names(original) - set(arguments)


def _should_carry_over(original: Any, copy: Any, name: str, differing: set[str]) -> bool:
    """Return whether a user's change to attribute `name` of `original` should be applied to `copy`.

    `copy` was newly constructed, with other values of the parameters named in `differing`. The
    answer is False only if the apparent change is inside a library's object, such as its cache.
    Raises CannotCopy if the attribute is computed from one of those parameters.
    """
    kind, call = type(original), constructor_call(original)
    label, parameters = f"{kind.__name__}.{name}", ", ".join(sorted(differing))
    was_assigned = name in assigned_names(original)
    if not was_assigned:
        _refuse_if_computed_by_a_method(copy, name, differing)
    if name not in (fresh := attributes_of(copy)):
        return True
    untouched = call.attributes(kind).get(name, DELETED)
    if same_data(fresh[name], untouched, kind):
        return True
    value = attributes_of(original).get(name, DELETED)
    if not was_assigned and same_data(value, untouched, kind, in_libraries=False):
        return False  # only a library object's internal cache differs
    if same_data(untouched, call.attributes(kind, 1).get(name, DELETED), kind):
        raise CannotCopy(
            f"{label} is computed from {parameters} in __init__, but it has been changed since, or "
            "a file or global that it came from has. So it is not known what it should be for "
            "other values. Pass it to __init__ instead."
        )
    if not was_assigned:
        warn_user(
            f"{label} differs each time that __init__ runs, so copies keep the present value. "
            "If it depends on a parameter, draw it from a fixed seed."
        )
    return True


def _refuse_if_computed_by_a_method(copy: Any, name: str, differing: set[str]) -> None:
    """Raise CannotCopy if attribute `name` would be stale once the `differing` parameters change.

    That is so if a method computes the attribute from those parameters, and `__init__` does not
    call that method.
    """
    kind = type(copy)
    called_by_constructor = reachable_methods(kind, ["__init__"])
    for method, code in methods_of(kind):
        used = sorted(differing & names_used(code))
        if used and name in names_written(code) and code not in called_by_constructor:
            raise CannotCopy(
                f"{method}() computes {kind.__name__}.{name} from {', '.join(used)}, so a copy "
                f"with other values would keep a stale {name}. Call {method}() in __init__."
            )
