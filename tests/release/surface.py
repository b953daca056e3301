"""Measuring what programs can see of pfengine: names, flags, JSON keys, URLs and seeded results.

`record.py` stores these measurements at a release, and the tests repeat them.
"""

import contextlib
import inspect
import io
import json
import pkgutil
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import fields, is_dataclass
from urllib.parse import parse_qsl

import numpy as np

import pfengine as pf
from pfdash.server.host import Host
from pfdash.state.session_builder import SessionBuilder
from pfengine.cli import main
from pfengine.filters.base import Filter, Move
from pfengine.simulation import with_gap
from pfengine.usercode import load_model_class
from tests.release.releases import saved_file


def arguments(function):
    """[name, whether it may be given by position, default] of each, in order."""
    found = []
    for name, it in inspect.signature(function).parameters.items():
        if it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD) and name != "self":
            default = "required" if it.default is it.empty else repr(it.default)
            default = "a function" if inspect.isfunction(it.default) else default
            found.append([name, it.kind is not it.KEYWORD_ONLY, default])
    return found


def described(address):
    """{member: its arguments, or None for a value}; a call of the thing itself is ""."""
    thing = pkgutil.resolve_name(address)
    if not inspect.isclass(thing):
        return {"": arguments(thing)}
    if issubclass(thing, Exception):
        return dict.fromkeys(base.__name__ for base in thing.__mro__)
    members = {it.name: None for it in fields(thing)} if is_dataclass(thing) else {}
    for name, member in inspect.getmembers(thing):
        if not name.startswith("_"):
            members[name] = (
                arguments(member)
                if inspect.isfunction(member) or inspect.ismethod(member)
                else None
            )
    return members | {"": arguments(thing)}


def printed(line):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main(line.split())
    return out.getvalue()


def flags(command):
    if command == "pfdash":
        text = subprocess.check_output([sys.executable, "-m", "pfdash", "--help"], text=True)
    else:
        text = printed(f"{command.removeprefix('pfengine')} --help")
    return sorted(set(re.findall(r"--[a-z-]+", text.split("\n\n")[0])))


def key_paths(value, path=""):
    if isinstance(value, dict):
        return {path}.union(*(key_paths(it, f"{path}/{key}") for key, it in value.items()))
    if isinstance(value, list):
        return set().union({path}, *(key_paths(it, f"{path}[]") for it in value))
    return {path}


def json_keys(line):
    with tempfile.TemporaryDirectory() as folder:
        for name in ("walk.py", "convergence.replicates", "closed.npz"):
            shutil.copy(saved_file(name), folder)
        return sorted(key_paths(json.loads(printed(line.format(folder=folder)))))


class Jittered(Filter):
    """A filter written as the manual teaches."""

    name = "jittered"

    def select(self, setup, previous, count, rng):
        return setup.resampler(previous.weighting, count, rng), -float(np.log(count))

    def move(self, setup, t, previous, ancestors, count, rng):
        move = super().move(setup, t, previous, ancestors, count, rng)
        return Move(move.states + 0.01, move.log_increments)


def seeded(function="run", model="growth", steps=12, compiled=False, **options):
    """Return a few numbers that depend on every draw of one seeded call."""
    if model.endswith(".py"):
        model = load_model_class(saved_file(model))()
    if options.get("filter") == Jittered.name:
        options["filter"] = Jittered()
    data = with_gap(pf.simulate(model, steps, seed=3), 5, 1)
    model = pf.compile(model) if compiled else model
    options = {"particles": 60, "seed": 7} | options
    match function:
        case "run":
            return _summary(pf.run(model, data, **options))
        case "update":
            run = pf.Run(model, **options)
            for y in data.observations:
                run.update(y)
            return _summary(run.result())
        case "log_likelihood":
            return [pf.log_likelihood(model, data, **options)]
        case "forecast":
            forecast = pf.forecast(pf.run(model, data, **options), 3)
            return [*forecast.mean[-1].tolist(), *forecast.observation_mean[-1].tolist()]
        case "predictions":
            return pf.predictions(pf.run(model, data, **options)).mean.sum(axis=0).tolist()
        case "smooth":
            return np.nansum(pf.smooth(model, data, **options).mean, axis=0).tolist()
        case "error_bars":
            return np.nansum(pf.error_bars(model, data, **options).mean_se, axis=0).tolist()
    raise ValueError(function)


def _summary(result):
    totals = result.log_likelihood, result.ess.sum(), result.n_particles.sum()
    return [*map(float, totals), *result.mean[-1].tolist()]


def linked_run(query):
    """Return the log-likelihood of each run that the dashboard shows for a URL's query."""
    session, t, problems = SessionBuilder(Host()).open(dict(parse_qsl(query)), lambda _: None)
    assert not problems
    while not session.is_at(t):
        session.step_toward(t)
    return [run.cloud.log_likelihood for run in session.runs]
