"""What is said when local worker processes die."""

import os
import subprocess
import sys
from functools import partial

import pytest

import pfengine as pf
from pfengine.jobs.dispatch import run_jobs
from pfengine.jobs.executors import LocalPool

GUARD = 'if __name__ == "__main__":'


def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text("import pfengine as pf\npf.fit('local-level', [1, 3], workers=2, chains=1)\n")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 1 and GUARD in done.stderr.splitlines()[-1]
    assert done.stderr.count("Traceback") == 1


def test_the_guard_is_not_blamed_for_a_worker_that_dies_at_its_job():
    with LocalPool(1) as pool, pytest.raises(pf.FilterError) as raised:
        list(run_jobs({0: partial(os._exit, 1)}, pool, lambda: None))
    assert GUARD not in str(raised.value)
