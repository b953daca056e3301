"""Python source that gives a run again, to the last digit.

Every value goes through `repr`, so a user's text can only ever be a string. What cannot be written
as a literal is refused.
"""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from pfengine.adaptive import RULES
from pfengine.core.cloning import DELETED, changed_attributes, constructor_arguments
from pfengine.core.parameters import Configurable
from pfengine.data import DATASETS, Data
from pfengine.errors import FilterError, InputError
from pfengine.files.playback import RecordedModel
from pfengine.filters import FILTERS
from pfengine.keywords import checks_keywords
from pfengine.models import MODELS
from pfengine.models.base import EngineModel
from pfengine.models.linear import LinearGaussian
from pfengine.models.user import Model, PlainModel
from pfengine.result import Result
from pfengine.running import Run
from pfengine.simulation import simulate, with_outlier

_WIDTH = 96
_MAX_REPLAYED_PARTICLES = 200_000  # summed over steps; a fraction of a second
_MAX_INJECTED = 12  # jumps, or outliers; data with more are written out in full


@checks_keywords
def snippet(result: Result, *, data_seed: int | None = None) -> str:
    """Write a script that gives a run again, to the last digit.

    Parameters
    ----------
    result : Result
        The run.
    data_seed : int, optional
        Data that the model simulates from this seed (by default the run's) are named, as built-in
        data sets are, with any jumps and outliers. Other data are written out in full.

    Returns
    -------
    str
        Python source that leaves the run in `result`.

    Examples
    --------
    >>> import pfengine as pf
    >>> result = pf.run("growth", pf.simulate("growth", 20), particles=100)
    >>> "pfengine.simulate(model, 20, seed=0)" in snippet(result)
    True
    """
    imports, options = {"import pfengine"}, dict(result.options)
    if isinstance(result.model, RecordedModel):
        imports.add("from pfengine.files import open_run")
        views = _keywords({key: options[key] for key in ("genealogy", "quantiles")})
        body = [
            f"run = open_run({result.data.name!r}).run({', '.join(views)})",
            "for cloud in run:\n    pass",
            "result = run.result()",
        ]
    else:
        seed = options["seed"] if data_seed is None else data_seed
        body, parts = _model_statements(result.model, imports), []
        for key, maker, registry in (
            ("filter", "make_filter", FILTERS),
            ("adapt", "make_rule", RULES),
        ):
            if part := options.pop(key):
                made = _constructor_source(maker, part, registry, imports)
                if assignments := _assignments(key, part, imports):
                    body += [f"{key} = {made}", *assignments]
                parts.append(f"{key}={key if assignments else made}")
        run_call = _call_source("pfengine.run", ["model", "data", *parts, *_keywords(options)])
        body += [
            f"data = {_data_source(result.model, result.data, seed, imports)}",
            f"result = {run_call}",
        ]
        _check_repeatable(result)
    heading = sorted(imports, key=lambda line: (line.startswith("from"), line))
    return "\n".join([*heading, "", *body, "print(result)", ""])


def _check_repeatable(result: Result) -> None:
    """Raise an error if a newly constructed model does not reproduce the run's first steps.

    The check is skipped for an empty run, or if the model's `caveat` attribute is set.
    """
    if result.model.caveat or not len(result):
        return
    steps = int(np.searchsorted(result.n_particles.cumsum(), _MAX_REPLAYED_PARTICLES)) + 1
    options: dict[str, Any] = result.options | {"genealogy": False, "quantiles": ()}
    run = Run(result.model.with_values(), result.data, **options)
    for _ in range(min(steps, len(result))):
        result.check_replay(run.step())


def _keywords(values: dict[str, Any]) -> list[str]:
    """Return the Python source `key=repr(value)` for each key that is a valid identifier.

    Items with other keys are dropped.
    """
    return [f"{key}={value!r}" for key, value in values.items() if key.isidentifier()]


def _call_source(function: str, arguments: list[str]) -> str:
    """Return the source of a function call, on several lines if it is long."""
    line = f"{function}({', '.join(arguments)})"
    if len(line) <= _WIDTH - 10:
        return line
    lines = "".join(f"\n{argument}," for argument in arguments).replace("\n", "\n    ")
    return f"{function}({lines}\n)"


def _constructor_source(
    maker: str, part: Configurable, registry: dict[str, Any], imports: set[str]
) -> str:
    """Return Python source for a call that constructs `part`, a model, filter or rule for N.

    A built-in one, found in `registry`, is made by the pfengine function named `maker`. Any import
    statement that the source needs is added to `imports`.
    """
    kind = type(part)
    if registry.get(kind.name) is kind:
        return _call_source(f"pfengine.{maker}", [repr(kind.name), *_keywords(part.values)])
    if getattr(sys.modules.get(kind.__module__), kind.__name__, None) is not kind:
        raise InputError(
            f"A script cannot import {kind.__name__}. Define it at the top level of a file."
        )
    # A class of the running script or notebook is there already, where the snippet is pasted.
    if kind.__module__ != "__main__":
        imports.add(f"from {kind.__module__} import {kind.__name__}")
    return _call_source(kind.__name__, _arguments(part, imports))


def _arguments(part: Configurable, imports: set[str]) -> list[str]:
    """Return Python source for each argument with which `part` was constructed.

    `part` is a model, filter or rule for N. Import statements needed are added to `imports`.
    """
    positional, keywords = constructor_arguments(part)
    label = f"argument of {type(part).__name__}"
    return [
        *(_literal(value, f"an {label}", imports) for value in positional),
        *(
            f"{key}={_literal(value, f'the {key} {label}', imports)}"
            for key, value in keywords.items()
            if key.isidentifier()
        ),
    ]


def _assignments(variable: str, part: Configurable, imports: set[str]) -> list[str]:
    """Return Python statements that repeat the attribute changes made to `part` since its creation.

    `variable` is the name of `part` in the generated script. Import statements needed are added to
    `imports`.
    """
    changed = changed_attributes(part)
    changed.pop("_compilation", None)
    if isinstance(part, EngineModel):
        changed.pop("inputs", None)  # they come with the data
    return [
        f"del {variable}.{name}"
        if value is DELETED
        else f"{variable}.{name} = {_literal(value, f'{type(part).__name__}.{name}', imports)}"
        for name, value in changed.items()
        if name.isidentifier()
    ]


def _literal(value: Any, label: str, imports: set[str]) -> str:
    """Return Python source for a number, text, array or container of those.

    Anything else raises an InputError that calls the value `label`. Import statements needed are
    added to `imports`.
    """
    kind = type(value)
    if kind is float and not math.isfinite(value):
        return f"float('{value}')"
    if kind in (bool, int, float, str, bytes, range, type(None)):
        return repr(value)
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufU":
        imports.add("import numpy")
        array = f"numpy.array({_literal(value.tolist(), label, imports)}, {value.dtype.str!r})"
        if kind is not np.ndarray:
            return f"{array}[()]"
        return array if value.size else f"{array}.reshape({value.shape})"
    if kind in (list, tuple):
        items = [_literal(item, label, imports) for item in value]
        return (
            f"[{', '.join(items)}]" if kind is list else f"({''.join(f'{it}, ' for it in items)})"
        )
    if kind is dict:
        pairs = (
            f"{_literal(key, label, imports)}: {_literal(item, label, imports)}"
            for key, item in value.items()
        )
        return f"{{{', '.join(pairs)}}}"
    raise InputError(
        f"A script cannot write out {label}, which holds a {kind.__name__}. Make that in "
        "__init__, from numbers, text and arrays."
    )


def _model_statements(model: EngineModel, imports: set[str]) -> list[str]:
    """Return Python statements that rebuild the model in a script variable named `model`.

    Import statements needed are added to `imports`.
    """
    if isinstance(model, PlainModel) and type(model) not in MODELS.values():
        made, compiled = _user_model_source(model.source, imports), model.source._compilation
        assignments = _assignments("model", model.source, imports)
        if compiled and assignments:
            return [f"model = {made}", *assignments, "model = pfengine.compile(model)"]
        return [
            f"model = {_call_source('pfengine.compile', [made]) if compiled else made}",
            *assignments,
        ]
    if type(model) is LinearGaussian:
        made = _call_source("pfengine.LinearGaussian", _matrix_arguments(model, imports))
    else:
        made = _constructor_source("make_model", model, MODELS, imports)
    return [f"model = {made}", *_assignments("model", model, imports)]


def _user_model_source(source: Model, imports: set[str]) -> str:
    """Return Python source for a call that constructs the model `source` with its own arguments.

    Import statements needed are added to `imports`.
    """
    if file := vars(type(source)).get("source_file"):
        imports.add("from pfengine.usercode import load_model_class")
        return _call_source(f"load_model_class({file!r})", _arguments(source, imports))
    built_in = {name: getattr(kind, "plain", None) for name, kind in MODELS.items()}
    return _constructor_source("make_model", source, built_in, imports)


def _matrix_arguments(model: LinearGaussian, imports: set[str]) -> list[str]:
    """Return the source of the keyword arguments that construct a `LinearGaussian`.

    A matrix that is a function of the time gap dt is written as a lookup of its values at each dt
    in the run, and at 1. Import statements needed are added to `imports`.
    """

    def over(dt: float) -> dict[str, np.ndarray]:
        form, state_input = model.over(dt)
        gains = {"state_input": state_input, "obs_input": model.obs_input}
        return vars(form) | (gains if model.input_names else {})

    texts = {name: _list_source(matrix, imports) for name, matrix in over(1.0).items()}
    gaps = sorted({1.0, *(model.inputs.dt[1:].tolist() if model.inputs else ())})
    for name in model.functions:
        rows = "".join(f"\n    {dt!r}: {over(dt)[name].tolist()!r}," for dt in gaps)
        texts[name] = f"lambda dt: {{{rows}\n}}[dt]"
    names = _keywords({"input_names": model.input_names}) if model.input_names else []
    return [*(f"{name}={text}" for name, text in texts.items()), *names]


def _data_source(model: EngineModel, data: Data, seed: int, imports: set[str]) -> str:
    """Return Python source to follow `data = ` in a script that reproduces the run's data.

    It loads a built-in series or simulates from `model` and `seed` if that gives the same data, and
    otherwise lists the values. Import statements needed are added to `imports`.
    """
    if recipe := _regenerating_source(model, data, seed):
        if "with_outlier" in recipe:
            imports.add("from pfengine.simulation import with_outlier")
        return recipe
    arguments = [_list_source(data.observations, imports)]
    if data.truth is not None:
        arguments.append(f"truth={_list_source(data.truth, imports)}")
    if data.times is not None:
        dates = data.times.dtype.kind == "M"
        arguments.append(
            f"times={_list_source(data.times.astype(str) if dates else data.times, imports)}"
        )
    if data.inputs is not None:
        arguments.append(f"inputs={_list_source(data.inputs, imports)}")
        arguments += _keywords({"input_names": data.input_names})
    labels = _keywords({"columns": data.columns, "name": data.name})
    return _call_source("pfengine.Data", arguments + labels)


def _regenerating_source(model: EngineModel, data: Data, seed: int) -> str | None:
    """Return Python source that recreates `data` without listing its values, or else None.

    The source loads a built-in series or simulates from `model` and `seed`, and then adds any
    outliers. The result is None if that does not reproduce `data` exactly.
    """
    if data.name in DATASETS:
        made, text = DATASETS[data.name].load(), f"pfengine.load_data({data.name!r})"
    elif found := _simulated_again(model, data, seed):
        made, jumps = found
        options = _keywords({"seed": seed} | ({"jumps": jumps} if jumps else {}))
        text = _call_source("pfengine.simulate", ["model", str(len(data)), *options])
    else:
        return None
    if made.observations.shape != data.observations.shape:
        return None
    moved = (made.observations != data.observations) & ~np.isnan(data.observations)
    for t in np.flatnonzero(moved.any(axis=1))[:_MAX_INJECTED].tolist():
        to = np.where(moved[t], data.observations[t], np.array(None)).tolist()
        made = with_outlier(made, t, to=to)
        text += f"\ndata = with_outlier(data, {t}, to={to!r})"
    return text if _same_data(made, data) else None


def _simulated_again(
    model: EngineModel, data: Data, seed: int
) -> tuple[Data, dict[int, list[Any]]] | None:
    """Return (simulated data, jumps) such that the simulated true states equal `data.truth`.

    `jumps` is the argument of `simulate` that maps a step to the values forced on its state, with
    None for a component left alone. The result is None if a few jumps cannot make the states match.
    """
    jumps: dict[int, list[Any]] = {}
    while data.truth is not None and len(jumps) <= _MAX_INJECTED:
        try:
            made = simulate(model, len(data), seed=seed, jumps=jumps)
        except (InputError, FilterError):
            return None
        if made.truth is None or made.truth.shape != data.truth.shape:
            return None
        if not (apart := made.truth != data.truth).any():
            return made, jumps
        t = int(apart.any(axis=1).argmax())
        if t - 1 in jumps:  # at every step: it is another model's path
            return None
        jumps[t] = np.where(apart[t], data.truth[t], np.array(None)).tolist()
    return None


def _same_data(made: Data, data: Data) -> bool:
    """Return whether two series have equal observations, true states, times and inputs."""
    return np.array_equal(made.observations, data.observations, equal_nan=True) and all(
        np.array_equal(getattr(made, name), getattr(data, name))
        for name in ("truth", "times", "inputs")
    )


def _list_source(values: np.ndarray, imports: set[str]) -> str:
    """Return the source of an array as a nested list, wrapped to the line width.

    If the array holds NaN, the statement that imports `nan` is added to `imports`.
    """
    if values.dtype.kind == "f" and np.isnan(values).any():
        imports.add("from math import nan")
    lines = [""]
    for item in map(repr, values.tolist()):
        if lines[-1] and len(lines[-1]) + len(item) > _WIDTH - 10:
            lines.append("")
        lines[-1] += f"{item}, "
    if len(lines) == 1:
        return f"[{lines[0][:-2]}]"
    return "[" + "".join(f"\n    {line.rstrip()}" for line in lines) + "\n]"
