import contextlib
import os
import sys
import threading

import jax
import pytest

import jaxlattice as jl
from jaxlattice.numerics import progress


def test_a_stage_is_shown_while_it_runs(capsys):
    seen = ""
    with progress.stages("fit", delay=0) as announce:
        announce("searching", 0.25)
        for _ in range(600):
            seen += capsys.readouterr().err
            if "fit: searching, 25% done" in seen or threading.Event().wait(0.05):
                break
    assert "fit: searching, 25% done" in seen


def test_the_time_left_follows_the_pace_so_far():
    stage = progress._Stage("filling", share=0.25, elapsed=10)
    assert stage.describe(12) == "filling, 25% done, about 28 s left"
    assert stage.describe(50) == "filling, 25% done"
    assert stage._replace(elapsed=100).describe(100) == "filling, 25% done, about 5 min left"


def full_pipe():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writing, b"." * 4096)
    os.set_blocking(writing, True)
    return reading, writing


@pytest.mark.parametrize("fault", ["unread", "broken", "closed", "absent"])
def test_work_goes_on_whatever_the_error_stream(fault, monkeypatch):
    reading, writing = full_pipe()
    stream, results = os.fdopen(writing, "w"), []
    if fault == "closed":
        stream.close()
    if fault == "broken":
        os.close(reading)
    monkeypatch.setattr(sys, "stderr", None if fault == "absent" else stream)

    def work():
        with progress.stages("fill", delay=0), progress.tile_progress("writing", 2) as count:
            for _ in progress.with_progress_bar([1, 2], "orders", "order"):
                count()
            results.extend(jl.replicate(jax.random.key(0), lambda key: 1, 3, progress=True))

    # A hang would otherwise stop all the tests.
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(120)
    assert results == [1, 1, 1] and not thread.is_alive()
    with contextlib.suppress(OSError):
        stream.close()
    if fault != "broken":
        os.close(reading)
