import os

# The suite runs its own workers; BLAS threads on top of them only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def command(capsys):
    """Runs `pfengine ARGUMENTS` in this process: gives (exit code, stdout, stderr)."""
    from pfengine.cli import main

    def call(*arguments):
        code = main([str(argument) for argument in arguments])
        return (code, *capsys.readouterr())

    return call
