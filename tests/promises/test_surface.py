"""A program written against any release still runs. The records in release-*/ never change."""

import json
from pathlib import Path

import pytest
import surface

import jaxlattice as jl

RELEASES = sorted(Path(__file__).parent.glob("release-*"))


def broken(released, current):
    """Return the released facts that no longer hold. An argument may stop being required."""

    def holds(name, fact):
        if name.endswith(" requires") and name in current:
            return set(current[name]) <= set(fact)
        return name in current and current[name] == fact

    return {
        name: (fact, current.get(name)) for name, fact in released.items() if not holds(name, fact)
    }


@pytest.mark.parametrize("part", surface.PARTS)
def test_what_was_released_still_holds(part):
    current = json.loads(json.dumps(surface.PARTS[part]()))
    assert RELEASES
    for release in RELEASES:
        released = json.loads((release / "surface.json").read_text("utf-8"))[part]
        assert released
        assert not broken(released, current)


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda x, lag, *, trend="constant", more=None: None, False),
        (lambda x, lag=1, *, trend="constant": None, False),
        (lambda x, lag, *, trend="none": None, True),
        (lambda lag, x, *, trend="constant": None, True),
        (lambda x, lags, *, trend="constant": None, True),
        (lambda x, lag, *, trend="constant", more: None, True),
        (lambda x, lag, *, trend: None, True),
        (lambda x, lag: None, True),
    ],
)
def test_a_changed_signature_is_noticed(later, breaks):
    released = surface.signature("f", lambda x, lag, *, trend="constant": None)
    assert bool(broken(released, surface.signature("f", later))) == breaks


def test_a_removed_name_is_noticed(monkeypatch):
    released = surface.names()
    monkeypatch.setattr(jl, "__all__", [name for name in jl.__all__ if name != "krige"])
    assert "jl.krige" in broken(released, surface.names())
