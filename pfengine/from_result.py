"""Letting a function that filters a series take a `Result` in place of the model and data."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from pfengine.data.series import take_rows
from pfengine.errors import InputError
from pfengine.result import Result
from pfengine.running import Run

Function = TypeVar("Function", bound=Callable[..., Any])


def also_takes_a_result(function: Function) -> Function:
    """Decorate `function(model, data, ...)` to also accept a `Result` or `Run` in place of both.

    The function is then called with that run's model, data so far and options, which explicit
    keywords override. Its return value must hold its own `Result` as `filtered`. If no option was
    changed and that result differs from the given run's, InputError is raised.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not arguments or not isinstance(arguments[0], Result | Run):
            if len(arguments) < 2 and keywords.get("data") is None:
                raise InputError(f"{function.__name__} takes a model and data, or a Result.")
            return function(*arguments, **keywords)
        result = arguments[0].result() if isinstance(arguments[0], Run) else arguments[0]
        if not result.model.can("sample_transition"):
            raise InputError(f"{function.__name__} needs the model, which a recording lacks.")
        if not len(result) or "data" in keywords:
            raise InputError(f"{function.__name__} uses the steps that the run has taken.")
        options = {key: value for key, value in result.options.items() if key != "genealogy"}
        if not options["quantiles"]:
            del options["quantiles"]
        data = take_rows(result.data, slice(len(result)))
        returned = function(result.model, data, *arguments[1:], **options | keywords)
        is_same_run = not keywords.keys() & {*options, "drop_overflow"} - {"quantiles"}
        if is_same_run and not result.model.caveat:
            result.check_replay(returned.filtered.cloud)
        return returned

    return cast(Function, call)
