"""Two runs on one checkpoint."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxlattice as jl
from jaxlattice.montecarlo import storage

KEY = jax.random.key(0)
HOLDER = """
import sys, jax, jaxlattice as jl
from jaxlattice.montecarlo import storage
storage.write_chunk = lambda *_: print("writing", flush=True) or sys.stdin.read()
jl.replicate(jax.random.key(0), lambda key: jax.numpy.int32(7), 20, checkpoint=sys.argv[1])
"""


def study(folder, value, count):
    return jl.replicate(KEY, lambda key: np.int32(value), count, checkpoint=folder)


def test_a_running_study_keeps_others_out_until_it_is_killed(tmp_path):
    with jax.enable_x64(False):
        study(tmp_path, 7, 10)
        command = [sys.executable, "-c", HOLDER, tmp_path]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
            assert holder.stdout.readline().strip() == b"writing"
            with pytest.raises(ValueError, match="another run is writing"):
                study(tmp_path, 7, 30)
            assert len(study(tmp_path, 7, 10)) == jl.read_study(tmp_path).replications == 10
            holder.kill()
        assert_array_equal(study(tmp_path, 7, 30), np.full(30, 7))


@pytest.mark.parametrize("is_begun", [False, True])
def test_a_study_that_ends_between_reading_and_locking_is_not_spliced(
    is_begun, tmp_path, monkeypatch
):
    if is_begun:
        study(tmp_path, 0, 1)
        storage.list_chunks(tmp_path)[0].path.unlink()
    locked = storage.locked

    def overtaken(folder):
        monkeypatch.setattr(storage, "locked", locked)
        study(folder, 1, 10)
        return locked(folder)

    monkeypatch.setattr(storage, "locked", overtaken)
    with pytest.raises(ValueError, match="another run"):
        study(tmp_path, 2, 20)
    assert_array_equal(jl.read_study(tmp_path)["result"], np.ones(10))
    assert_array_equal(study(tmp_path, 1, 12), np.ones(12))
