"""Getting another filter's run in: Recorder, MATLAB files and long tables."""

import io
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import pfengine as pf
from pfengine.files import open_run, save_run
from pfengine.files.formats import is_run_file

T, N, D = 5, 7, 2
_rng = np.random.default_rng(0)
X, W, Y = _rng.normal(size=(T, N, D)), _rng.random((T, N)), _rng.normal(size=T)
A = _rng.integers(N, size=(T, N))
A[0] = A[2] = np.arange(N)


def npz(**arrays):
    np.savez(packed := io.BytesIO(), **arrays)
    return packed.getvalue()


PLAIN = {"particles": X, "weights": W, "ancestors": A, "observations": Y}


def assert_is_the_run(recording, steps=T):
    expected, rows = open_run(npz(**PLAIN)), slice(steps * N)
    assert len(recording) == steps
    for name in ("particles", "log_weights", "order", "ancestors"):
        assert getattr(recording, name) == pytest.approx(getattr(expected, name)[rows]), name
    assert recording.data.observations[:, 0] == pytest.approx(Y[:steps])


def record(recorder, steps=T):
    x = np.empty((N, D))
    for t in range(steps):
        if t not in (0, 2):
            recorder.resampled(A[t])
        x[:] = X[t]  # the user's array is used again
        recorder.add(x, W[t], Y[t])


def test_a_recording_opens_while_it_is_made_and_ends_as_a_plain_npz(tmp_path):
    recorder = pf.Recorder(path := tmp_path / "run.npz", filter="guided", state_names=["a", "b"])
    record(recorder)
    assert_is_the_run(open_run(path))
    recorder.close()
    assert_is_the_run(recording := open_run(path))
    assert (recording.filter, recording.model.state_names) == ("guided", ("a", "b"))
    assert np.load(path)["version"] == 1 and list(tmp_path.iterdir()) == [path]
    with pytest.raises(pf.InputError, match="closed"):
        record(recorder)


def test_an_exception_or_a_cut_at_any_byte_keeps_the_whole_steps(tmp_path):
    with pytest.raises(ZeroDivisionError), pf.Recorder(path := tmp_path / "run.npz") as recorder:
        record(recorder, 3)
        content = path.read_bytes()
        raise ZeroDivisionError
    assert_is_the_run(open_run(path), 3)
    lengths = []
    for size in range(0, len(content), 7):
        try:
            lengths.append(len(open_run(content[:size])))
        except pf.InputError:
            lengths.append(0)
    assert lengths == sorted(lengths) and set(lengths) == {0, 1, 2}


def test_a_process_that_dies_leaves_its_steps(tmp_path):
    lines = "import os, pfengine", "r = pfengine.Recorder('run.npz')"
    lines += ("for t in range(4): r.add([t, t + 1.5], [1, 3])", "os._exit(9)")
    assert subprocess.run([sys.executable, "-c", "\n".join(lines)], cwd=tmp_path).returncode == 9
    assert open_run(tmp_path / "run.npz").result().mean[-1] == pytest.approx(4.125)


def test_an_older_recorder_leaves_a_newer_one_alone(tmp_path):
    record(older := pf.Recorder(path := tmp_path / "run.npz"), 2)
    newer = pf.Recorder(path)
    newer.add(X[0], W[0], Y[0])
    older.close()
    newer.add(X[1], W[1], Y[1], ancestors=A[1])
    assert_is_the_run(open_run(path), 2)


@pytest.mark.parametrize(
    ("step", "stage", "words"),
    [
        ({"weights": W[3] * np.nan}, "weight", "NaN"),
        ({"weights": W[3] * 0}, "weight", "all zero"),
        ({"particles": X[3] * np.inf}, "move", "infinite"),
        ({"ancestors": A[3] + N}, "resample", "not among"),
    ],
)
def test_a_step_that_breaks_down_ends_the_recording_and_is_diagnosed(tmp_path, step, stage, words):
    with pf.Recorder(path := tmp_path / "run.npz") as recorder:
        record(recorder, 3)
        with pytest.warns(pf.FilterWarning, match=f"t = 3 .*{words}"):
            recorder.add(**{"particles": X[3], "weights": W[3], "y": Y[3]} | step)
        recorder.add(X[4], W[4], Y[4])
    assert_is_the_run(open_run(path), 3)
    last = [it for it in pf.diagnose(open_run(path)) if it.cause == "filter bug"][-1]
    assert (last.stage, last.first_step) == (stage, 3) and words in last.mistake


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ({"particles": X[1].T}, "one row each"),
        ({"log_weights": W[1]}, "either"),
        ({"particles": X[1, :3], "weights": W[1, :3]}, "resampled"),
        ({"y": [1, 2]}, "y has 2"),
        ({"estimate": [1, 2]}, "every step"),
        ({"weights": "heavy"}, "not an array of numbers"),
        ({"weigths": W[1]}, "Did you mean"),
    ],
)
def test_a_wrong_call_is_refused_and_loses_nothing(tmp_path, step, words):
    record(recorder := pf.Recorder(path := tmp_path / "run.npz"), 1)
    with pytest.raises(pf.InputError, match=words):
        recorder.add(**{"particles": X[1], "weights": W[1], "y": Y[1]} | step)
    assert_is_the_run(open_run(path), 1)


def mat(compress=True, **changes):
    savemat(
        packed := io.BytesIO(), PLAIN | {"ancestors": A + 1.0} | changes, do_compression=compress
    )
    return packed.getvalue()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"compress": False, "ancestors": (A[1:] + 1).astype(np.uint8)},
        {"particles": X.T, "weights": W.T, "ancestors": A.T + 1},
        {"particles": X.transpose(1, 2, 0), "weights": W.T, "ancestors": A[1:].T + 1},
        {"particles": X.reshape(-1, D), "weights": W.ravel(), "counts": [N] * T}
        | {"ancestors": A.ravel() + 1},
        {"ancestors": A, "rng": {"seed": 1}, "label": "mine", "z": 1j},
    ],
)
def test_matlab_files_open_in_any_order_of_axes(changes):
    assert_is_the_run(open_run(mat(**changes)))


def test_matlab_texts_and_refusals():
    recording = open_run(mat(filter="guided", state_names=np.array(["öst", "b"], object)))
    assert (recording.filter, recording.model.state_names) == ("guided", ("öst", "b"))
    for content, limit, words in (
        (mat(weights={"a": 1}), 10**6, "-struct"),
        (mat(particles=X[:, :3]), 10**6, "lacks an axis"),
        (mat(big=np.zeros(10**6)), 10**5, "unpacks to over"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(400), 10**6, "'-v7'"),
        (mat()[:-9], 10**6, "cut off"),
    ):
        with pytest.raises(pf.InputError, match=words):
            open_run(content, max_unpacked_bytes=limit)


def table(base=1):
    t, i = np.indices((T, N)).reshape(2, -1)
    columns = {"t": t + base, "particle": i + base, "ancestor": A.ravel() + base}
    states = {"x": X[..., 0].ravel(), "y": X[..., 1].ravel()}
    return pd.DataFrame(columns | {"weight": W.ravel()} | states | {"obs": Y[t]})


def csv(frame, **options):
    return frame.to_csv(**{"index": False} | options).encode()


@pytest.mark.parametrize(
    "content",
    [
        csv(table()),
        csv(table(0), index=True),
        csv(table().sample(frac=1, random_state=0), sep=";", decimal=","),
        csv(table().drop(columns="particle").rename(columns={"obs": "z", "ancestor": "Parent"})),
        csv(table().assign(ancestor=lambda it: it.ancestor.where(it.t > 1)), na_rep="NA"),
        csv(table().assign(log_weight=np.log(W.ravel())).drop(columns="weight"), sep="\t"),
        csv(table().assign(remark="checked")),
    ],
    ids=["from 1", "from 0", "shuffled", "other names", "no first ancestors", "logarithms", "text"],
)
def test_long_tables_open(content):
    assert is_run_file("run.csv", content) and not is_run_file("y.csv", b"t,weight\n1,70")
    assert_is_the_run(recording := open_run(content))
    assert recording.model.state_names == ("x", "y")


def test_components_that_have_the_models_names_are_put_in_its_order():
    first, second = open_run(csv(table())).with_model("plankton").model.state_names
    frame = table().rename(columns={"x": second, "y": first})
    particles = open_run(csv(frame)).with_model("plankton").particles
    assert particles == pytest.approx(frame[[first, second]].to_numpy())


def test_a_long_table_may_have_minus_infinity_inputs_and_times():
    logs = np.where(np.arange(T * N) == 3, -np.inf, 0)
    frame = table().drop(columns="weight").assign(logw=logs, input_push=lambda it: 2 * it.t)
    recording = open_run(csv(frame.assign(time=frame.t**2, filter="guided")))
    assert recording.log_weights.tolist() == logs.tolist() and recording.filter == "guided"
    assert recording.data.input_names == ("push",) and recording.data.dt.tolist() == [0, 3, 5, 7, 9]


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (table().drop(columns="ancestor"), "needs the columns"),
        (table().drop(index=9), "Row 11, column 'particle' is 4 where 3 is expected"),
        (table().query("t != 3"), "goes from 2 to 4"),
        (table().assign(obs=np.arange(T * N)), "differs from other rows"),
        (table().assign(weight=["high", *W.ravel()[1:]]), "'high' is not a number.$"),
        (table().assign(w=1), "mean the same"),
        (table().assign(x=lambda it: it.x.where(it.index != 9)), "Row 11, column 'x' is empty"),
    ],
)
def test_a_wrong_table_is_explained(frame, words):
    with pytest.raises(pf.InputError, match=words):
        open_run(csv(frame))


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    record(recorder := pf.Recorder(tmp_path_factory.mktemp("run") / "run.npz"))
    names = np.array(["a", "b"], object)
    return recorder.path.read_bytes(), mat(False, filter="guided", state_names=names), mat()


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.integers(0, 2), st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 255)), min_size=1)
)
def test_damage_is_refused_or_harmless(samples, which, edits):
    content = bytearray(samples[which])
    for position, value in edits:
        content[position % len(content)] = value
    try:
        with warnings.catch_warnings(action="ignore"):
            assert 0 < len(open_run(content, max_unpacked_bytes=10**6)) <= T
    except pf.InputError as error:
        assert str(error).endswith((".", "?"))


def test_new_names_in_an_old_file_are_not_fatal_and_ancestors_may_count_from_1():
    recording = open_run(npz(**PLAIN, filter=[1.0, 2.0], estimates=np.zeros(3), log_proposal=0))
    assert_is_the_run(recording)
    assert len(recording.data.notes) == 3 and recording.estimates is None
    assert_is_the_run(open_run(npz(**PLAIN | {"ancestors": A + 1}, index_base=1)))


@pytest.mark.parametrize(("filter", "kind"), [("guided", "guided"), ("block", "other")])
def test_our_files_say_what_filter_they_are_and_so_did_their_descriptions(filter, kind):
    save_run(pf.run("linear-gaussian", Y, filter=filter, particles=20), packed := io.BytesIO())
    arrays = dict(np.load(io.BytesIO(packed.getvalue())))
    assert arrays.pop("filter") == kind == open_run(npz(**arrays)).filter
