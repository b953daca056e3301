import json
import os
import sys

import pytest

import pfengine as pf
from pfengine.usercode import load_model_class
from tests.support.own_models import EXAMPLES

SOURCE = (EXAMPLES / "counts.py").read_text()


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "mine.py").write_text(text)
        return tmp_path / "mine.py"

    return write


def test_an_edit_of_the_same_size_and_time_is_picked_up(written):
    path = written(SOURCE)
    before, stamp = load_model_class(path), path.stat().st_mtime_ns
    os.utime(written(SOURCE.replace("20.0", "30.0")), ns=(stamp, stamp))
    assert (before().rate, load_model_class(path)().rate) == (20, 30)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = 1\ndef f(:\n", r"SyntaxError.*\(mine.py, line 2: def f\(:\)"),
        ("import numpy\nnumpy.ones(-1)\n", r"ValueError.*\(mine.py, line 2: numpy.ones\(-1\)\)"),
        ("import sys\n\nsys.exit()\n", r"exit\(\) \(mine.py, line 3: sys.exit\(\)\)"),
        ("import not_installed\n", r"ModuleNotFoundError.*line 1"),
        ("x = 1\0", "null bytes"),
        ("from pfengine import Model\n", "defines no subclass"),
        (SOURCE + "class Other(Model): pass\n", r"several models \(Counts, Other\)"),
        (SOURCE.replace("rho = ", "values = "), r"parameter values.*line 7: class Counts"),
    ],
)
def test_a_bad_file_gives_one_line_and_leaves_no_trace(written, tmp_path, text, words):
    search_path = list(sys.path)
    with pytest.raises(pf.InputError, match=words) as caught:
        load_model_class(written(text))
    assert "\n" not in str(caught.value) and str(tmp_path) not in str(caught.value)
    assert sys.path == search_path


def test_a_base_class_a_neighbour_and_a_main_block_are_allowed(written, tmp_path):
    (tmp_path / "neighbour_of_mine.py").write_text("RATE = 3.0\n")
    more = "from neighbour_of_mine import RATE\nclass Child(Counts):\n    rate = Parameter(RATE)\n"
    kind = load_model_class(written(SOURCE + more + "if __name__ == '__main__': 1 / 0\n"))
    assert (kind.__name__, kind().rate) == ("Child", 3)


def test_the_command_line_runs_a_file_as_python_does(command):
    path = EXAMPLES / "counts.py"
    code, out, _ = command("run", "--model", path, "--set", "rate=5", "--steps", 20, "--json")
    model = load_model_class(path)(rate=5)
    expected = pf.run(model, pf.simulate(model, 20)).log_likelihood
    assert (code, json.loads(out)["log_likelihood"]) == (0, expected)


def test_the_command_line_shows_the_line_that_failed(command, written):
    path = written(SOURCE.replace("self.rho * x", "self.roh * x"))
    code, _, err = command("run", "--model", path, "--steps", 5)
    assert code == 1 and "(mine.py, line 18: return rng.normal(self.roh * x, self.sigma))" in err
    code, _, err = command("run", "--model", path.with_name("absent.py"), "--steps", 5)
    assert code == 2 and "Cannot read the model file" in err
