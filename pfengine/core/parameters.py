"""One description of each parameter, which feeds validation, widgets, `--set` and the URL."""

import inspect
import math
import sys
from abc import ABCMeta
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from pfengine.core.bytecode import is_users_module
from pfengine.core.cloning import (
    CannotCopy,
    ConstructorCall,
    assigned_names,
    construct_again,
    constructor_call,
    copy_changes,
    is_in_own_method,
    is_running,
    takes_by_name,
)
from pfengine.errors import InputError, unknown_name, warn_user
from pfengine.keywords import checks_keywords

Value = TypeVar("Value", int, float, str, bool)
_TRUTH_WORDS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


@checks_keywords
@dataclass(frozen=True)
class Parameter(Generic[Value]):
    """A setting of a model, filter or rule, declared in the body of its class.

    An instance of that class holds the checked value under the same name. The dashboard makes a
    control for it, `--set` reaches it, and `fit` keeps within its bounds.

    Parameters
    ----------
    default : float, int, str or bool
        Its type is the parameter's type, so write `1.0` for a real number.
    meaning : str
        A few words for the dashboard and for `pfengine list`.
    at_least, at_most : float, optional
        Bounds that the value may reach.
    above, below : float, optional
        Bounds that it may not.
    choices : tuple of str
        The values that a text may take.

    Examples
    --------
    >>> import pfengine as pf
    >>> pf.Parameter(0.9, "persistence", above=-1, below=1).check("rho", 1.5)
    Traceback (most recent call last):
    pfengine.errors.InputError: rho must be above -1 and below 1, not 1.5.
    """

    default: Value
    meaning: str = ""
    at_least: float | None = field(default=None, kw_only=True)
    at_most: float | None = field(default=None, kw_only=True)
    above: float | None = field(default=None, kw_only=True)
    below: float | None = field(default=None, kw_only=True)
    choices: tuple[str, ...] = field(default=(), kw_only=True)

    if TYPE_CHECKING:  # an instance holds plain values under the same names

        def __get__(self, instance: object, owner: type) -> Value: ...

    def bounds_text(self) -> str:
        if self.choices:
            return "one of " + ", ".join(self.choices)
        bounds = {
            "above": self.above,
            "at least": self.at_least,
            "below": self.below,
            "at most": self.at_most,
        }
        return " and ".join(
            f"{word} {bound:,}" if isinstance(bound, int) else f"{word} {bound:g}"
            for word, bound in bounds.items()
            if bound is not None
        )

    def check(self, name: str, value: object) -> Any:
        """Return `value`, which may be text, converted to this parameter's type.

        Raises InputError, which calls the parameter `name`, if the value cannot be converted or is
        outside the parameter's bounds or choices.
        """
        if isinstance(self.default, str):
            if self.choices and value not in self.choices:
                raise unknown_name(name, value, self.choices)
            return str(value)
        if isinstance(self.default, bool):
            if str(value).lower() not in _TRUTH_WORDS:
                raise InputError(f"{name} must be true or false, not {_shown(value)}.")
            return _TRUTH_WORDS[str(value).lower()]
        number = _as_number(value)
        if number is None:
            raise InputError(f"{name} must be a finite number, not {_shown(value)}.")
        if isinstance(self.default, int) and number != int(number):
            raise InputError(f"{name} must be a whole number, not {_shown(value)}.")
        if (
            (self.at_least is not None and number < self.at_least)
            or (self.at_most is not None and number > self.at_most)
            or (self.above is not None and number <= self.above)
            or (self.below is not None and number >= self.below)
        ):
            raise InputError(f"{name} must be {self.bounds_text()}, not {_shown(value)}.")
        return type(self.default)(number)


def _shown(value: object) -> str:
    return (str(value) if isinstance(value, Real) else repr(value))[:60]


def _as_number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    if isinstance(value, bool) or not math.isfinite(number):
        return None
    if abs(number) < 2**53:
        return number
    # A long seed has more digits than a float keeps.
    return int(value) if str(value).isascii() and str(value).isdigit() else number


class ConfigurableType(ABCMeta):
    """The metaclass that stores each instance's constructor arguments, for rebuilding it later."""

    _assignable_arguments: tuple[str, ...]

    def __call__(cls, /, *arguments: Any, **keywords: Any) -> Any:
        call = ConstructorCall(arguments, keywords)
        if cls._assignable_arguments or is_users_module(cls.__module__):
            call = ConstructorCall(*call.arguments())  # __init__ or the caller may change them
        made = super().__call__(*arguments, **keywords)
        if type(made) is cls:
            made._constructor_call = call
        return made

    @property
    def __signature__(cls) -> inspect.Signature:
        """The constructor's signature, which `__call__` would hide from `help`."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(parameters=list(signature.parameters.values())[1:])


class Configurable(metaclass=ConfigurableType):
    """The base class of models, filters and other objects that declare `Parameter` attributes.

    The constructor takes the parameters' values as keywords. Assigning to a parameter validates the
    value and runs `__init__` again, so that attributes computed from it stay up to date.
    """

    # Slots keep this bookkeeping out of `vars(self)`, which holds only the user's attributes.
    __slots__ = ("__dict__", "__weakref__", "_assigned_names", "_constructor_call")
    _constructor_call: ConstructorCall  # not set until __init__ has returned
    _assigned_names: frozenset[str]  # the attributes that the user has assigned since then
    _run_time_methods: ClassVar[tuple[str, ...]] = ()  # the methods that a filter calls
    # Arguments of the constructor that can be assigned to, as parameters can.
    _assignable_arguments: ClassVar[tuple[str, ...]] = ()

    name: ClassVar[str] = ""
    parameters: ClassVar[dict[str, Parameter[Any]]] = {}

    def __init_subclass__(cls) -> None:
        declared = {key: item for key, item in vars(cls).items() if isinstance(item, Parameter)}
        cls.parameters = cls.parameters | declared

    def __init__(self, /, **values: object) -> None:
        defaults = {key: parameter.default for key, parameter in self.parameters.items()}
        for key, value in self._checked(defaults | values).items():
            super().__setattr__(key, value)

    def _checked(self, values: Mapping[str, object]) -> dict[str, Any]:
        for key in values:
            if key not in self.parameters:
                raise unknown_name(
                    f"{self.name or type(self).__name__} parameter", key, self.parameters
                )
        return {key: self.parameters[key].check(key, value) for key, value in values.items()}

    @property
    def values(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.parameters}

    def with_values(self, /, **changes: object) -> Self:
        """Return a copy with some parameters changed.

        It keeps the constructor's other arguments, and attributes that were changed since.
        Where that is not possible, InputError says why.
        """
        kind = type(self)
        # The constructor's own named arguments may be changed as well as the parameters.
        arguments = {key for key in changes.keys() - self.parameters if takes_by_name(kind, key)}
        values = {key: value for key, value in changes.items() if key not in arguments}
        wanted = self.values | self._checked(values)
        call = constructor_call(self).with_values(kind, changes | wanted)
        changed = call.make(kind)
        for key, value in changed.values.items():
            if value is not wanted[key] and not np.all(value == wanted[key]):
                # A constructor that clips a value rejects only that value; others can still be
                # copied.
                is_clipped = key in values and np.any(value != self.values[key])
                raise (InputError if is_clipped else CannotCopy)(
                    f"{kind.__name__} cannot be made with {key} = {wanted[key]!r}: its "
                    f"__init__ gives {value!r}. Let it take **values, and pass them unchanged to "
                    "super().__init__."
                )
        copy_changes(self, changed, arguments)
        return changed

    def __setattr__(self, name: str, value: Any) -> None:
        is_made = hasattr(self, "_constructor_call")
        if not is_made or name in Configurable.__slots__ or is_running(self):
            super().__setattr__(name, value)
        elif name in type(self).parameters:
            self._assign_parameter(name, self.parameters[name].check(name, value))
        elif name in self._assignable_arguments:
            self._assign_parameter(name, value)
        else:
            super().__setattr__(name, value)
            if not is_in_own_method(self, sys._getframe(1)):
                self._assigned_names = assigned_names(self) | {name}

    def _assign_parameter(self, name: str, value: object) -> None:
        try:
            # A copy is made first, so that a value which __init__ refuses changes nothing.
            changed = self.with_values(**{name: value})
        except CannotCopy as error:
            vars(self)[name] = value
            if vars(self).keys() - self.parameters.keys() - {"_compilation"}:
                warn_user(f"{name} is set, but nothing is computed from it again. {error}")
        else:
            construct_again(self, changed._constructor_call)

    @classmethod
    def summary(cls) -> str:
        """Return the first line of the class's docstring."""
        return (cls.__doc__ or "").strip().partition("\n")[0]

    def __repr__(self) -> str:
        values = ", ".join(f"{key}={value!r}" for key, value in self.values.items())
        return f"{self.name or type(self).__name__}({values})"


Kind = TypeVar("Kind", bound=Configurable)


def by_name(*classes: type[Kind]) -> dict[str, type[Kind]]:
    return {kind.name: kind for kind in classes}


Entry = TypeVar("Entry")


def look_up(kind: str, name: str, registry: Mapping[str, Entry]) -> Entry:
    if not isinstance(name, str) or name not in registry:
        raise unknown_name(kind, name, registry)
    return registry[name]
