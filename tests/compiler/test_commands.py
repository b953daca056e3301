"""The `--compile` flag, and the script and run file that a compiled run writes."""

import json
from pathlib import Path

import numpy as np
import pytest

import pfengine
from pfengine.files import open_run, snippet
from pfengine.usercode import load_model_class

COUNTS = Path(__file__).parents[2] / "assets" / "models" / "counts.py"
SMALL = "--steps", 12, "--particles", 200, "--seed", 3
ONE_AT_A_TIME = """
from pfengine import Model

class Looped(Model):
    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def sample_transition(self, t, x, rng):
        return rng.normal(x)

    def log_likelihood(self, t, x, y):
        return -abs(y - x)

    def sample_observation(self, t, x, rng):
        return rng.laplace(x)

    def {method}(self, t, x, y):
        return [0.0 if value > y else -1.0 for value in x]
"""


@pytest.mark.parametrize("name", [str(COUNTS), "sir"], ids=["a file", "built in"])
def test_the_flag_gives_the_run_of_python_its_script_and_its_file(name, command, tmp_path):
    plain = pfengine.make_model(name) if name == "sir" else load_model_class(name)()
    data = pfengine.simulate(plain, 12, seed=3)
    result = pfengine.run(pfengine.compile(plain), data, particles=200, seed=3)
    assert result.log_likelihood != pfengine.run(plain, data, particles=200, seed=3).log_likelihood

    saved = tmp_path / "run.npz"
    code, out, err = command("run", "--model", name, *SMALL, "--compile", "--json", "--save", saved)
    assert code == 0, err
    np.testing.assert_array_equal(json.loads(out)["mean"], result.mean)
    np.testing.assert_allclose(open_run(saved).run().finish().mean, result.mean, atol=1e-9)

    script = snippet(result)
    assert "pfengine.simulate(model, 12, seed=3)" in script
    exec(script, names := {})
    np.testing.assert_array_equal(names["result"].mean, result.mean)


@pytest.mark.parametrize("verb", ["run", "smooth", "error-bars", "diagnose", "compare", "check"])
def test_every_command_compiles_notes_what_stays_in_python_and_refuses(verb, command, tmp_path):
    def outcome(method):
        file = tmp_path / f"{method}.py"
        file.write_text(ONE_AT_A_TIME.format(method=method))
        given = (file,) if verb == "check" else ("--model", file, *SMALL)
        other = ("--model", "local-level", "--replicates", 2) if verb == "compare" else ()
        code, _, err = command(verb, *given, *other, "--compile")
        return code, err

    code, err = outcome("look_ahead")
    assert code == (verb == "check"), err  # the density lacks its constant
    assert "look_ahead cannot be compiled" in err and "runs in Python" in err
    code, err = outcome("log_likelihood")
    assert code == 2
    assert "log_likelihood cannot be compiled" in err and "line 18" in err
