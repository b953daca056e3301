"""Record a release: `python -m tests.release.record COMMIT`, with that commit's source checked out.

Files that users write, such as models and lessons, are put in the folder's `saved/` by hand.
"""

import contextlib
import json
import re
import shutil
import subprocess
import sys
import warnings

import numpy as np

import pfengine as pf
from docs.reference import public_names
from pfdash.state import settings
from pfengine.files import save_run, snippet, table_csv
from pfengine.smoothing import SMOOTHERS
from tests.release import surface
from tests.release.releases import HERE, RELEASES, recorded

SMALL = "--steps 25 --particles 50 --json"
NILE_FIT = "fit --model local-level --data nile --workers 1 --chains 2 --json"
QUICK_FIT = "fit --model local-level --steps 10 --estimate obs_var --workers 1 --chains 2 --json"
JSON_COMMANDS = [
    f"run --model local-level {SMALL} --genealogy --quantile 0.5 --adapt chi-square --exact",
    f"run --model sir {SMALL} --forecast 2 --drop-overflow",
    f"smooth --model local-level {SMALL}",
    f"error-bars --model local-level {SMALL}",
    f"compare --model local-level --model linear-gaussian {SMALL} --extended-kalman",
    f"diagnose --model linear-gaussian {SMALL} --outlier 12:40",
    "diagnose {folder}/closed.npz --json",
    NILE_FIT,
    f"{QUICK_FIT} --method pmmh --particles 30 --warm-up 20 --draws 40",
    f"{QUICK_FIT} --method smc2 --particles 30 --draws 40",
    "check {folder}/walk.py --json",
    "list --json",
    "experiment --json",
    "experiment convergence --quick --workers 1 --json --resume {folder}",
]
LINKS = [
    "model=robot&particles=80&t=9",
    "model=robot&particles=80&compile=true&t=9",
    "data=flu&t=9",
    "model=growth&filter=sqmc&compare=true&b.filter=regularised&exact=off&t=9",
    "model=growth&adapt=kld&exact=off&t=9",
]
JOURNALS = ["adaptive-n", "sqmc"]  # experiments whose jobs no earlier release has
USER_MODELS = ["walk.py", "pendulum.py", "herd.py"]


def seeded_cases():
    offer = json.loads(surface.printed("list --json"))
    for model in (*offer["models"], *USER_MODELS):
        yield from ({"model": model, "filter": name} for name in offer["filters"])
    for model in ("robot", "sir", *USER_MODELS):
        compiled = {"model": model, "compiled": True}
        yield from (compiled | {"filter": name} for name in ("bootstrap", "auxiliary"))
        yield compiled | {"particles": 2500, "ess_threshold": 1}
    for name in offer["rules"]:
        yield {"adapt": name, "steps": 45}
    for name in SMOOTHERS:
        yield {"function": "smooth", "method": name}
    for function in ("update", "log_likelihood", "forecast", "predictions"):
        yield {"function": function}
        yield {"function": function, "model": "pendulum.py", "compiled": True}


def fixed_json_keys(line):
    """Return the keys, without the names of a diagnosis's tests, which are its content."""
    return [key for key in surface.json_keys(line) if not key.startswith("/not_tested/")]


def measure_pins():
    commands = re.findall(r"^    ([a-z-]+)", surface.printed("--help"), re.M)
    programs = ["pfdash", "pfengine", *(f"pfengine {name}" for name in commands)]
    results = {}
    for case in seeded_cases():
        with contextlib.suppress(pf.InputError):  # not every filter runs on every model
            results[json.dumps(case)] = surface.seeded(**case)
    return {
        "names": {address: surface.described(address) for address in public_names()},
        "flags": {program: surface.flags(program) for program in programs},
        "json": {line: fixed_json_keys(line) for line in JSON_COMMANDS},
        "seeded": results,
    }


def measure_links():
    defaults = settings.Settings()
    keys = {}
    for key, parameter in settings._FIXED.items():
        choices = [it for it in parameter.choices or () if it != settings.OWN_MODEL]
        keys[key] = {"default": defaults[key], "choices": choices}
    return {"keys": keys, "runs": {query: surface.linked_run(query) for query in LINKS}}


def write_new_pins(path, sections, earlier_releases):
    """Write one pin a line, without those that an earlier release has."""
    texts = []
    for title, section in sections.items():
        earlier = [recorded(release, title) for release in earlier_releases]
        lines = [
            f"  {json.dumps(key)}: {json.dumps(value)}"
            for key, value in section.items()
            # A seeded result is pinned once, though its last digits depend on the processor.
            if not any(key in it and (title == "seeded" or it[key] == value) for it in earlier)
        ]
        texts.append(f"{json.dumps(title)}: {{\n" + ",\n".join(lines) + "\n}")
    path.write_text("{" + ",\n".join(texts) + "}\n")


def save_a_run(folder):
    """Save a run with inputs, times and angles as a run file, a table and a script."""
    result = pf.run("robot", pf.simulate("robot", 6), particles=20, quantiles=[0.5], seed=2)
    save_run(result, folder / "run.npz")
    (folder / "run.csv").write_text(table_csv(result))
    (folder / "script.txt").write_text(snippet(result))


def save_recordings(folder):
    """Record a small filter, and keep a copy of the file from before it is closed."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 2))
    names = {"filter": "bootstrap", "state_names": ["east", "north"], "description": "A walk"}
    with pf.Recorder(folder / "closed.npz", **names) as recorder:
        for t, y in enumerate([0.3, 0.1, np.nan, 0.4, 0.9]):
            weights = np.exp(-0.5 * np.nan_to_num(y - x[:, 0]) ** 2)
            extras = {"u": [t], "time": 2.0 * t, "truth": [0.1 * t, 0], "log_likelihood": -t}
            recorder.add(x, weights, y, estimate=x.mean(axis=0), **extras)
            parents = rng.choice(len(x), len(x) - 1, p=weights / weights.sum())
            recorder.resampled(parents)
            x = rng.normal(x[parents], 0.2)
        shutil.copy(recorder.path, folder / "unclosed.npz")


def save_resume_files(folder):
    surface.printed(f"{NILE_FIT} --resume {folder}/nile.fit")
    for name in JOURNALS:
        surface.printed(f"experiment {name} --quick --workers 1 --resume {folder}")
        path = folder / f"{name}.replicates"
        settings_and_two_jobs = path.read_bytes().splitlines(keepends=True)[:3]
        path.write_bytes(b"".join(settings_and_two_jobs))


def record(release):
    if release in RELEASES:
        sys.exit(f"{release} is already recorded.")
    if subprocess.call(["git", "diff", "--quiet", release, "--", "pfengine", "app"]):
        sys.exit(f"The source differs from that of {release}.")
    folder = HERE / release
    saved = folder / "saved"
    saved.mkdir(parents=True, exist_ok=True)
    save_a_run(saved)
    save_recordings(saved)
    save_resume_files(saved)
    write_new_pins(folder / "links.json", measure_links(), RELEASES)
    write_new_pins(folder / "pins.json", measure_pins(), RELEASES)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(sys.argv[1])
