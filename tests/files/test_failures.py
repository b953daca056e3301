"""Full disks, signals, deep nesting and very large recordings."""

import errno
import os
import signal
import subprocess
import sys
import tracemalloc
import zipfile
import zlib
from contextlib import contextmanager

import numpy as np
import pytest

import pfengine as pf
from pfengine.files import journal, open_run, opening, storage
from pfengine.files.writing import replacing
from pfengine.jobs.records import RecordFile, line_of

resource = pytest.importorskip("resource")
CLOUDS = np.random.default_rng(0).normal(size=(6, 100))
WEIGHTS = np.ones(100)


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def recorder_with(steps, path):
    recorder = pf.Recorder(path)
    for x in CLOUDS[:steps]:
        recorder.add(x, WEIGHTS)
    return recorder


def assert_holds(path, steps):
    np.testing.assert_array_equal(open_run(path).particles.ravel(), CLOUDS[:steps].ravel())


def fail_to_add(recorder, t, room):
    size = recorder.path.stat().st_size
    with files_limited_to(size + room), pytest.raises(pf.InputError) as raised:
        recorder.add(CLOUDS[t], WEIGHTS)
    assert isinstance(raised.value, OSError) and raised.value.errno == errno.EFBIG
    assert recorder.path.stat().st_size == size


@pytest.mark.parametrize("room", [0, 30, 1000, 2400])
def test_a_step_whose_write_failed_can_be_added_again(tmp_path, room):
    with recorder_with(3, tmp_path / "r.npz") as recorder:
        fail_to_add(recorder, 3, room)
        assert_holds(recorder.path, 3)
        for x in CLOUDS[3:]:
            recorder.add(x, WEIGHTS)
    assert_holds(recorder.path, 6)


def test_a_recording_ends_rather_than_skip_a_step(tmp_path):
    with recorder_with(3, tmp_path / "r.npz") as recorder:
        fail_to_add(recorder, 3, 1000)
        with pytest.warns(pf.FilterWarning):
            recorder.add(CLOUDS[4], WEIGHTS)
        recorder.add(CLOUDS[5], WEIGHTS)
    assert_holds(recorder.path, 3)


@pytest.mark.parametrize("added_again", [True, False])
def test_a_first_step_whose_write_failed_is_never_skipped(tmp_path, added_again):
    with pf.Recorder(tmp_path / "r.npz") as recorder:
        with files_limited_to(100), pytest.raises(pf.InputError) as raised:
            recorder.add(CLOUDS[0], WEIGHTS)
        assert raised.value.errno == errno.EFBIG
        if not added_again:
            with pytest.warns(pf.FilterWarning):
                recorder.add(CLOUDS[1], WEIGHTS)
        for x in CLOUDS[0 if added_again else 2 :]:
            recorder.add(x, WEIGHTS)
    if added_again:
        assert_holds(recorder.path, 6)
    else:
        assert not list(tmp_path.iterdir())


def test_a_step_whose_arguments_were_refused_is_never_skipped(tmp_path):
    with recorder_with(2, tmp_path / "r.npz") as recorder:
        with pytest.raises(pf.InputError):
            recorder.add(np.zeros((100, 2)), WEIGHTS)
        recorder.add(CLOUDS[2], WEIGHTS)  # the same step, corrected
        with pytest.raises(pf.InputError):
            recorder.add(CLOUDS[3], WEIGHTS, truth=1.0)
        with pytest.warns(pf.FilterWarning):
            recorder.add(CLOUDS[4], WEIGHTS)
    assert_holds(recorder.path, 3)


def test_closing_on_a_full_disk_keeps_every_step(tmp_path):
    recorder = recorder_with(6, tmp_path / "r.npz")
    with pytest.warns(pf.FilterWarning), files_limited_to(3000):
        recorder.close()
    assert_holds(recorder.path, 6)
    assert list(tmp_path.iterdir()) == [recorder.path]


@pytest.mark.parametrize("written", [1, 30, 1000, 2400])
def test_the_steps_before_a_torn_one_open(tmp_path, written):
    """Release 4a2c1b8 went on appending after a write that had failed half-way."""
    recorder = recorder_with(3, tmp_path / "r.npz")
    size = recorder.path.stat().st_size
    for x in CLOUDS[3:]:
        recorder.add(x, WEIGHTS)
    content = recorder.path.read_bytes()
    recorder.path.write_bytes(torn := content[: size + written] + content[size:])
    recorder.close()
    assert recorder.path.read_bytes() == torn
    recording = open_run(recorder.path)
    steps = 2 if written == 1 else 3  # one stray byte casts doubt on the step before it too
    assert_holds(recorder.path, steps)
    assert len(recording.data.notes) == 1


@pytest.mark.parametrize("closed", [False, True])
def test_a_recording_over_the_limit_opens_without_being_held_in_memory(
    tmp_path, monkeypatch, closed
):
    rng, recorder = np.random.default_rng(1), pf.Recorder(tmp_path / "r.npz")
    for t in range(100):
        count = 3000 + t
        parents = rng.integers(count - 1, size=count)
        x, weights = rng.normal(size=(count, 2)), rng.random(count)
        recorder.add(x, weights, rng.normal(), ancestors=parents, log_proposal=-weights)
    in_memory, size = open_run(recorder.path), recorder.path.stat().st_size
    monkeypatch.setattr(opening, "MAX_BYTES", size // 10)
    monkeypatch.setattr(opening, "LARGE_FILE_BYTES", size // 20)
    monkeypatch.setattr(storage, "BLOCK_BYTES", 50_000)
    tracemalloc.start()
    try:
        if closed:
            recorder.close()
        on_disk = open_run(recorder.path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < size / 10
    assert list(tmp_path.iterdir()) == [recorder.path]
    with pytest.raises(pf.InputError):
        open_run(recorder.path, max_unpacked_bytes=size // 2)
    recorder.path.write_bytes(b"")
    for name in ("particles", "log_weights", "order", "ancestors", "log_proposal", "resampled"):
        np.testing.assert_array_equal(getattr(on_disk, name), getattr(in_memory, name))
    np.testing.assert_array_equal(on_disk.result().mean, in_memory.result().mean)


@pytest.mark.parametrize("block_bytes", [8, 56, 2**24])
@pytest.mark.parametrize(
    ("name", "where", "value", "place"),
    [("particles", (4, 2), np.nan, "t = 4, particle 2"), ("weights", 3, 0, "t = 3")],
)
def test_a_fault_is_located_in_any_block(
    tmp_path, monkeypatch, block_bytes, name, where, value, place
):
    monkeypatch.setattr(storage, "BLOCK_BYTES", block_bytes)
    arrays = {key: np.ones((6, 5), np.float32) for key in ("particles", "weights", "ancestors")}
    arrays[name][where] = value
    np.savez(tmp_path / "r.npz", **arrays)
    with pytest.raises(pf.InputError, match=place):
        open_run(tmp_path / "r.npz")


def test_arrays_go_to_memory_if_no_disk_has_room(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "BLOCK_BYTES", 100)
    assert not storage.Storage(tmp_path).empty((1000,), float).flags.owndata
    with files_limited_to(1000):
        array = storage.Storage(tmp_path).empty((1000,), float)
    assert array.flags.owndata


def test_sigterm_during_a_save_leaves_the_old_file_alone(tmp_path):
    (tmp_path / "old").write_text("old")
    script = """if True:
        import os, signal, time
        from pfengine.files.writing import replacing
        with replacing("old") as outer, replacing("new") as inner:
            outer.write(b"half")
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(60)
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (-signal.SIGTERM, b"")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old": "old"}


def test_a_program_keeps_its_own_handler(tmp_path):
    heard = []
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
    try:
        with replacing(tmp_path / "new") as stream:
            os.kill(os.getpid(), signal.SIGTERM)
            stream.write(b"whole")
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard and (tmp_path / "new").read_bytes() == b"whole"


@pytest.mark.parametrize("text", [b"-" * 9000 + b"1", b"[" * 4000 + b"]" * 4000], ids=["-", "["])
def test_a_deeply_nested_header_is_refused(tmp_path, text):
    with zipfile.ZipFile(tmp_path / "r.npz", "w") as zipped:
        header = np.lib.format.magic(1, 0) + len(text).to_bytes(2, "little") + text
        zipped.writestr("particles.npy", header)
    for source in (tmp_path / "r.npz", journal.SIGNATURE + text + b"\n"):
        with pytest.raises(pf.InputError):
            open_run(source)


def test_a_deeply_nested_record_counts_as_damaged(tmp_path):
    file, settings, text = RecordFile(tmp_path / "r", "a fit", "file"), {"format": 1}, b"[" * 10**5
    file.path.write_bytes(line_of(settings) + b"%08x %s\n" % (zlib.crc32(text), text) + line_of(7))
    assert file.open(settings) == [None, 7]
