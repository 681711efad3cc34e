import threading

from jaxlattice.numerics import progress


def test_a_stage_is_shown_while_it_runs(capsys):
    seen = ""
    with progress.stages("fit", delay=0) as announce:
        announce("searching")
        for _ in range(600):
            seen += capsys.readouterr().err
            if "fit, step 1: searching" in seen or threading.Event().wait(0.05):
                break
    assert "fit, step 1: searching" in seen
