import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxlattice.gaussian.conditionals import last_rows, whiteners
from jaxlattice.gaussian.groups import group_cells
from jaxlattice.gaussian.ordering import Window, choose_window
from jaxlattice.gaussian.patterns import ABSENT, find_patterns, merge_equal, rank_by_correlation
from jaxlattice.gaussian.tables import window_tables
from jaxlattice.kriging.iterative.local_kriging import Pyramid


def find(window, *arguments):
    return jax.jit(find_patterns)(window_tables(window), *arguments)


def neighbours_of_all(window, mask, ranking=None):
    patterns = find(window, ranking, mask, jnp.arange(mask.size))
    steps, real = np.asarray(patterns.steps), np.asarray(patterns.numbers) != ABSENT
    return [tuple(row[kept][:-1]) for row, kept in zip(steps, real, strict=True)]


@pytest.mark.parametrize("shape", [(13, 10), (3, 17), (5, 4, 6), (3, 2, 4, 3)])
@given(seed=st.integers(0, 99), share=st.sampled_from([0.3, 0.8, 1]))
def test_neighbours_are_the_nearest_earlier_cells(shape, seed, share):
    mask = np.random.default_rng(seed).random(shape) < share
    found, cells = neighbours_of_all(Window(shape, 7, spread=32), mask), np.flatnonzero(mask)
    for i, near in ref.vecchia_neighbours(mask, 7).items():
        assert found[cells[i]] == tuple(cells[near] - cells[i])


@pytest.mark.parametrize("shape", [(37, 30), (300,), (9, 12, 10)])
@given(seed=st.integers(0, 99), share=st.sampled_from([0.1, 0.9, 1]), ranked=st.booleans())
def test_a_group_has_one_pattern_and_every_cell_one_group(shape, seed, share, ranked):
    rng, window = np.random.default_rng(seed), Window(shape, 9)
    mask = rng.random(shape) < share
    ranking = rng.random(window.candidates.real.shape).argsort(1)
    groups = group_cells(
        window, ranking if ranked else None, mask, width=11, any_ranking=not ranked
    )
    found = neighbours_of_all(window, mask, ranking)
    cells = np.r_[groups.runs.ravel(), groups.loose]
    owners = np.r_[groups.run_groups.repeat(groups.runs.shape[1]), groups.loose_groups][cells >= 0]
    cells = cells[cells >= 0]
    assert sorted(cells) == list(np.flatnonzero(mask))
    assert [found[cell] for cell in cells] == [found[cell] for cell in groups.members[owners]]
    assert (np.bincount(owners, minlength=len(groups.sizes)) == groups.sizes).all()


def test_patterns_are_few_and_compiled_code_finds_them_too():
    count = lambda side: (
        group_cells(Window((side, side), 30), None, None, width=32).sizes > 0
    ).sum()
    assert count(512) < 1.25 * count(256) < 700
    window, mask = Window((40, 33), 12), ref.blobs((40, 33), 3)
    patterns = find(window, None, mask, jnp.arange(mask.size))
    merged, places = jax.jit(merge_equal)(patterns, mask.ravel())
    seen = np.flatnonzero(mask)
    assert (merged.steps[places[seen]] == patterns.steps[seen]).all()
    rows = np.c_[patterns.numbers, patterns.starts][seen]
    assert places[seen].max() + 1 == len(np.unique(rows, axis=0))


def test_a_sparse_field_gets_a_wider_window():
    mask = ref.noise(150, 140) > 2
    found = neighbours_of_all(choose_window(mask.shape, 10, mask.mean()), mask)
    assert np.median([len(found[cell]) for cell in np.flatnonzero(mask)]) == 10


def test_kriging_has_the_same_order_on_a_complete_lattice():
    mask = np.ones((13, 10), bool)
    order = np.argsort(-np.asarray(Pyramid(jnp.asarray(mask)).rank[:-1]), kind="stable")
    assert list(order) == list(ref.vecchia_neighbours(mask, 0))


def test_neighbours_follow_a_season_and_the_stronger_axis():
    window = Window((2000,), 16)
    lags = window.candidates.lags[0]
    ranking = rank_by_correlation(
        window_tables(window), jnp.where(lags % 365 == 0, 0.8 ** (lags / 365), 0)
    )
    assert -365 in window.candidates.offsets[0, ranking[0, :16], 0]
    window = Window((60, 60), 30)
    down, across = window.candidates.lags
    ranking = rank_by_correlation(window_tables(window), jnp.exp(-jnp.hypot(down / 30, across)))
    reach = np.abs(window.candidates.offsets[0, ranking[0, :30]]).max(0)
    assert reach[0] >= 2 * reach[1]


def test_whiteners_and_their_derivatives():
    roots = ref.noise(3, 6, 9)
    matrices = np.moveaxis(roots @ roots.mT, 0, -1) / 9
    change = np.moveaxis(roots[::-1] @ roots[::-1].mT, 0, -1)
    expected = lambda t: np.linalg.inv(
        np.linalg.cholesky(np.moveaxis(matrices + t * change, -1, 0))
    )
    slope = np.moveaxis(ref.slopes(expected, [0], 1e-7)[0], 0, -1)
    assert_allclose(whiteners(matrices), np.moveaxis(expected(0), 0, -1), atol=1e-12)
    assert_allclose(jax.jvp(whiteners, (matrices,), (change,))[1], slope, rtol=1e-5, atol=1e-6)
    assert_allclose(jax.jvp(last_rows, (matrices,), (change,))[1], slope[-1], rtol=1e-5)


@pytest.mark.parametrize("branch", ["cpu", "default"])
@pytest.mark.parametrize("size", [1, 4, 11])
def test_whiteners_leave_out_what_is_explained_on_every_platform(branch, size, monkeypatch):
    choose = lambda *parts, **branches: branches[branch](*parts)
    monkeypatch.setattr(jax.lax, "platform_dependent", choose)
    roots = ref.noise(2, size, 20)
    repeats = size > 2
    roots[1, 2:3] = roots[1, :1] - roots[1, 1:2]
    roots /= np.linalg.norm(roots, axis=-1, keepdims=True)
    matrices, expected = roots @ roots.mT, np.zeros((2, size, size))
    for number, kept in enumerate([np.arange(size), np.delete(np.arange(size), [2] * repeats)]):
        block = number, kept[:, None], kept
        expected[block] = np.linalg.inv(np.linalg.cholesky(matrices[block]))
    found = whiteners(jnp.moveaxis(matrices, 0, -1))
    assert_allclose(np.moveaxis(found, -1, 0), expected, atol=1e-12)
