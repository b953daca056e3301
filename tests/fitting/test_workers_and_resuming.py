"""One seed gives one fit: here, on other processes, on Dask, after a stop, and as a command."""

import csv
import inspect
import json
import re

import numpy as np
import pytest
from distributed import LocalCluster

import pfengine as pf
from pfengine.fitting import journal, runner
from pfengine.jobs.records import line_of
from tests.support.fitted_models import SERIES, Mean

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
OPTIONS = {
    "mle": {"exact": False},
    "pmmh": {"warm_up": 20, "draws": 120},
    "smc2": {"draws": 20},
}


def fit(method="pmmh", data=SERIES, **options):
    usual = {"method": method, "chains": 2, "particles": 30} | OPTIONS[method]
    return pf.fit("linear-gaussian", data, ["obs_var"], **usual | options)


def numbers(found):
    return found.estimate, found.intervals, found.log_likelihood, found.csv()


@pytest.fixture(scope="module")
def here():
    return {method: numbers(fit(method)) for method in OPTIONS}


def test_dask_gives_the_same_numbers_and_another_seed_does_not(here):
    alone = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **alone) as cluster:
        for method in OPTIONS:
            assert numbers(fit(method, scheduler=cluster.scheduler_address)) == here[method]
    assert fit(seed=1).estimate != here["pmmh"][0]


def test_other_processes_give_the_same_numbers_for_a_class_that_they_cannot_import():
    class Noisy(pf.Model):
        sd = pf.Parameter(1.0, above=0)

        def sample_initial(self, n, rng):
            return rng.normal(size=n)

        def sample_transition(self, t, x, rng):
            return rng.normal(x, self.sd)

        def log_likelihood(self, t, x, y):
            return -0.5 * (y - x) ** 2

    options = {"method": "smc2", "chains": 2, "draws": 10, "particles": 30, "compile": False}
    one, two = (numbers(pf.fit(Noisy(), SERIES, workers=count, **options)) for count in (1, 2))
    assert one == two


@pytest.mark.parametrize("method", OPTIONS)
def test_a_fit_goes_on_after_ctrl_c_and_after_a_crash_in_mid_write(method, here, tmp_path):
    path, reports = tmp_path / "fit.work", []

    def interrupt(fraction):
        if fraction > 0.58:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(method, resume=path, progress=interrupt)
    kept = path.read_bytes()
    assert numbers(fit(method, resume=path, progress=reports.append)) == here[method]
    whole = path.read_bytes()
    assert whole.startswith(kept) and 1 < kept.count(b"\n") < whole.count(b"\n")
    assert len(set(whole.splitlines())) == whole.count(b"\n"), "work was done twice"
    assert reports == sorted(reports) and reports[-1] == 1

    cut = bytearray(whole[:-9])
    cut[len(kept) - 20] ^= 1
    path.write_bytes(cut)
    assert numbers(fit(method, resume=path)) == here[method]
    assert path.read_bytes().count(b"\n") == whole.count(b"\n") + 1


def test_the_file_of_another_fit_or_format_is_refused_and_left_alone(tmp_path):
    fit("smc2", resume=(path := tmp_path / "fit.work"))
    kept = path.read_bytes()
    for options, words in (
        ({"seed": 1}, "another seed"),
        ({"data": SERIES + 1}, "another series"),
        ({"priors": {"obs_var": "gamma(2, 1)"}}, "another list of priors"),
    ):
        with pytest.raises(pf.InputError, match=words):
            fit("smc2", resume=path, **options)
    assert path.read_bytes() == kept
    settings = json.loads(kept.splitlines()[0][9:])
    for content, words in (
        (line_of(settings | {"format": 3}), r"format \(3, not 2"),
        (b"y", "not a"),
    ):
        path.write_bytes(content)
        with pytest.raises(pf.InputError, match=words):
            fit("smc2", resume=path)
        assert path.read_bytes() == content


def test_an_edit_to_the_model_is_noticed(tmp_path, monkeypatch):
    options = {"chains": 1, "particles": 1, "compile": False, "resume": tmp_path / "fit.work"}
    pf.fit(Mean(), SERIES, ["offset"], **options)
    monkeypatch.setattr(Mean, "centre", lambda self: 2 * self.offset)
    with pytest.raises(pf.InputError, match="model code"):
        pf.fit(Mean(), SERIES, ["offset"], **options)


@pytest.mark.parametrize("file_format", [1, 2])
def test_an_edit_that_the_starting_values_hide_is_not_resumed(file_format, tmp_path, monkeypatch):
    path = tmp_path / "fit.work"
    options = {"chains": 2, "particles": 1, "compile": False}

    def estimate(**more):
        found = pf.fit(Mean(offset=0), SERIES, ["offset"], **options, **more)
        reused = [int(n) for note in found.notes for n in re.findall(r"(\d+) of \d+ jobs", note)]
        return found.estimate, reused

    with monkeypatch.context() as patch:
        if file_format == 1:
            patch.setattr(journal, "FORMAT", 1)
            patch.setattr(runner, "fingerprint", lambda model: "")
        first, _ = estimate(resume=path)
    jobs = path.read_bytes().count(b"\n") - 1
    assert estimate(resume=path) == (first, [jobs])
    centre = Mean.centre
    monkeypatch.setattr(Mean, "centre", lambda self: centre(self) + self.offset)
    assert estimate(resume=path) == (estimate()[0], [0]) != (first, [0])


def test_the_command_gives_the_same_fit_as_json_and_csv(command, here, tmp_path):
    np.savetxt(tmp_path / "y.csv", SERIES, header="y", comments="")
    line = "fit --model linear-gaussian --estimate obs_var --method pmmh --chains 2 --workers 1"
    line += " --particles 30 --warm-up 20 --draws 120 --json"
    code, out, _ = command(*line.split(), "--data", tmp_path / "y.csv", "--csv", tmp_path / "d.csv")
    report = json.loads(out)
    assert (code, report["estimate"], report["log_evidence"]) == (0, here["pmmh"][0], None)
    assert report["values"]["obs_var"] == report["estimate"]["obs_var"]
    with (tmp_path / "d.csv").open() as stream:
        draws = [float(row["obs_var"]) for row in csv.DictReader(stream)]
    assert draws == np.ravel(report["draws"]["obs_var"]).tolist()


def test_the_command_prints_a_table_and_names_a_mistake(command):
    line = ["fit", "--model", "local-level", "--data", "nile"]
    code, out, err = command(*line, "--estimate", "obs_var,level_var")
    assert (code, out.split()[4:6]) == (0, ["obs_var", "15100"])
    assert "log-likelihood -641.59 (exact)" in out and "Traceback" not in err
    for flags, words in (
        (["--method", "smc2", "--prior", "obs_var=gama(1, 2)"], "gamma"),
        (["--method", "smc2", *["--prior", "obs_var=gamma(1, 2)"] * 2], "two priors"),
        (["--estimate", "obs"], "obs_var"),
    ):
        code, out, err = command(*line, *flags)
        assert (code, out) == (2, "") and words in err


def test_jobs_keep_the_names_that_seed_them_and_key_them_in_resume_files():
    import pfengine.fitting.driver  # noqa: F401 - registers every kind of job

    stored = {}
    for function, names in runner._STORED_NAMES.items():
        arguments = list(inspect.signature(function).parameters)[2:]
        results = set(names.by_python_name) - set(arguments)
        stored[names.key] = " ".join(names.to_stored(dict.fromkeys(arguments + sorted(results))))
    assert stored == {
        "_chain": "z score length centre axes stride count walked",
        "_exact": "z score",
        "_fall_when_nudged": "z count fall",
        "_importance_sample": "posterior draws count",
        "_iterated_filter": "swarm walks count scales",
        "_polish": "z axes count finer spread",
        "_search_exactly": "z scales height",
        "_settle": "swarm count scales height",
        "_stage": "points seeds s count gain",
        "follow_profile": "z axes top k sign count finer is_summit reach heights lost",
        "group_by_peak": "points axes heights count leaders",
        "replicate": "z count runs",
        "scan_coordinate": "z axes count value_to_beat k positions",
        "search_coordinates": "z value_to_beat count",
    }
