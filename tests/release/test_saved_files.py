"""Every file that a release saved opens whole."""

import io
import json
import shutil
import zlib

import numpy as np
import pandas as pd
import pytest

from pfdash.lessons.files import load_lessons
from pfengine.experiments import make_experiment
from pfengine.experiments.journal import Journal
from pfengine.files import open_run, table_csv
from tests.release.releases import saved_file, saved_files

# The scores in these journals were corrected after their release, so their jobs are run again.
CORRECTED = {("babf59a", "adaptive-n"), ("babf59a", "branching")}
pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")


def assert_has_the_saved_table(result, folder):
    saved = pd.read_csv(folder / "run.csv")
    now = pd.read_csv(io.StringIO(table_csv(result)))
    pd.testing.assert_frame_equal(now[saved.columns], saved, rtol=1e-7)


@pytest.mark.parametrize("path", saved_files("run.npz"))
def test_a_run_file(path):
    run = open_run(path).run(quantiles=[0.5])
    assert_has_the_saved_table(run.finish(), path.parent)


@pytest.mark.parametrize("path", saved_files("script.txt"))
def test_an_exported_script(path):
    names = {}
    exec(path.read_text(), names)
    assert_has_the_saved_table(names["result"], path.parent)


@pytest.mark.parametrize("path", saved_files("*closed.npz"))
def test_a_recording_whether_closed_or_not(path):
    recording = open_run(path)
    result, data = recording.result(), recording.data
    with np.load(path.with_name("closed.npz")) as saved:
        splits = saved["counts"].cumsum()[:-1]
        clouds = zip(*(np.split(saved[k], splits) for k in ("particles", "weights")), strict=True)
        means = [np.average(x, axis=0, weights=weights) for x, weights in clouds]
        np.testing.assert_allclose(result.mean, means)
        np.testing.assert_array_equal(result.n_particles, saved["counts"])
        np.testing.assert_array_equal(result.cumulative_log_likelihood, saved["log_likelihood"])
        np.testing.assert_array_equal(recording.estimates, saved["estimates"])
        for name in ("observations", "inputs", "times", "truth"):
            np.testing.assert_array_equal(getattr(data, name), saved[name])
        last_parents = saved["ancestors"][splits[-1] :]
    *_, last = recording.run()
    assert sorted(np.bincount(last.ancestor_indices, minlength=9)) == sorted(
        np.bincount(last_parents, minlength=9)
    )
    assert (recording.filter, result.model.state_names) == ("bootstrap", ("east", "north"))


def test_a_lesson_of_version_1():
    lessons, problems = load_lessons(saved_file("outlier.toml").parent)
    first, second = lessons["outlier"].steps
    assert not problems
    assert (first.kind, first.link["t"], first.link["outlier_at"]) == ("predict", "29", "30")
    assert (second.kind, second.link["t"], second.view) == ("look", "30", "weights")


def test_a_lesson_of_version_2():
    lessons, problems = load_lessons(saved_file("answers.toml").parent)
    number, look, choice = lessons["answers"].steps
    assert not problems
    assert (number.question.between, number.question.reply) == ((1, 3), "Only the nearest.")
    assert (look.link["t"], look.view) == ("30", "weights")
    assert [it.right for it in choice.question.choices] == [False, True]


def copy_of_journal(path, folder):
    """Copy a journal into `folder`, with a version number that this pfengine cannot have."""
    first, rest = path.read_bytes().split(b"\n", 1)
    settings = first.partition(b" ")[2].replace(b'"0.1.0"', b'"0.0.9"')
    (folder / path.name).write_bytes(b"%08x %s\n%s" % (zlib.crc32(settings), settings, rest))


@pytest.mark.parametrize("path", saved_files("*.replicates"))
def test_what_a_journal_gives_back_is_what_the_job_gives_today(path, tmp_path):
    copy_of_journal(path, tmp_path)
    experiment = make_experiment(path.stem, True)
    journal = Journal(tmp_path, experiment, 0)
    assert journal or (path.parents[1].name, path.stem) in CORRECTED
    for number in list(journal)[:1]:
        again = list(experiment.jobs())[number].rows(0)
        kept, fresh = (
            pd.DataFrame(rows).select_dtypes("number") for rows in (journal[number], again)
        )
        timed = [column for column in fresh if "seconds" in column]
        np.testing.assert_allclose(kept.drop(columns=timed), fresh.drop(columns=timed), rtol=1e-6)


def test_a_journal_resumes(tmp_path, command):
    copy_of_journal(saved_file("convergence.replicates"), tmp_path)
    arguments = ["experiment", "convergence", "--quick", "--workers", "1", "--json", "--resume"]
    code, out, err = command(*arguments, tmp_path)
    assert code == 0 and "Resuming after 119 " in err
    assert {it["verdict"] for it in json.loads(out)["conclusions"]} == {"agrees"}


@pytest.mark.parametrize("jobs_kept", [1, None], ids=["interrupted", "finished"])
def test_a_fit_goes_on_from_its_resume_file(jobs_kept, tmp_path, command):
    path = shutil.copy(saved_file("nile.fit"), tmp_path / "nile.fit")
    settings, *jobs = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join([settings, *jobs[:jobs_kept]]))
    line = "fit --model local-level --data nile --workers 1 --chains 2 --json --resume"
    code, out, err = command(*line.split(), path)
    assert code == 0, err
    estimates = json.loads(out)["estimate"]
    # Durbin and Koopman's estimates, which differ slightly through their diffuse prior.
    assert estimates == pytest.approx({"level_var": 1469.1, "obs_var": 15099}, rel=0.01)
