import threading

from jaxlattice.numerics import progress


def test_a_stage_is_shown_while_it_runs(monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_BEFORE_STAGES", 0)
    seen = ""
    with progress.stages("fit", shown=True) as announce:
        announce("searching")
        for _ in range(600):
            seen += capsys.readouterr().err
            if "fit, step 1: searching" in seen or threading.Event().wait(0.05):
                break
    assert "fit, step 1: searching" in seen
