import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

import jaxlattice as jl
from jaxlattice.numerics import program_cache


@pytest.fixture
def room_for_three(monkeypatch):
    """Small programs count for a little over 2 MB. Those of the other tests are set aside."""
    monkeypatch.setattr(program_cache, "_ENTRIES", type(program_cache._ENTRIES)())
    monkeypatch.setattr(program_cache, "MOST_BYTES", 7_000_000)


def compiled(name):
    programs = get_backend().live_executables()
    return sum(program.hlo_modules()[0].name == f"jit_{name}" for program in programs)


def test_the_programs_used_last_are_kept_and_the_users_are_left_alone(room_for_three):
    traced = []

    def bounded_total(x):
        traced.append(len(x))
        return x.sum()

    ours, theirs = program_cache.BoundedJit(bounded_total), jax.jit(lambda x: bounded_total(x))
    theirs(np.ones(99))
    for size in 1, 2, 3, 1, 4, 1, 3, 2:
        assert ours(np.ones(size)) == size
    theirs(np.ones(99))
    assert traced == [99, 1, 2, 3, 4, 2]
    assert compiled("bounded_total") == 3


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits them")
def test_programs_go_when_mappings_run_out(room_for_three, monkeypatch):
    def short_of_mappings(x):
        return -x

    ours = program_cache.BoundedJit(short_of_mappings)
    ours(np.ones(1)), ours(np.ones(2))
    assert compiled("short_of_mappings") == 2
    monkeypatch.setattr(program_cache, "_SPARE_MAPPINGS", 2**40)
    ours(np.ones(3))
    assert compiled("short_of_mappings") == 1


def test_a_dropped_program_frees_its_constants(room_for_three):
    table = jnp.ones(2**20)
    reference = weakref.ref(table)
    program_cache.BoundedJit(lambda x, table=table: x + table)(1.0)
    del table
    assert reference() is not None
    program_cache.BoundedJit(jnp.negative)(1.0)
    assert reference() is None


def test_studies_of_many_shapes_keep_few_programs(room_for_three):
    before = compiled("_run_batch")
    for size in range(1, 7):
        draws = jl.replicate(jax.random.key(0), lambda key, size=size: jnp.ones(size), 2)
        assert draws.shape == (2, size)
    assert compiled("_run_batch") - before <= 3
