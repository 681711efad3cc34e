"""Two worker processes of the test's own, on the loopback address."""

import contextlib
import json
import os
import signal
import time
from unittest import mock

import dask.array as da
import distributed
import jax
import numpy as np
import pytest
import reference as ref
from chunking import tiles_of, with_holes
from numpy.testing import assert_allclose, assert_array_equal

import jaxlattice as jl
from jaxlattice.cli.main import main
from jaxlattice.tiles import runner, schedulers

pytestmark = pytest.mark.extended

MODEL = jl.models.exponential(2)
X = with_holes(ref.dependent_field(230, 181))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "threads_per_worker": 1}
    # Even with no dashboard the scheduler takes a port, and two of these may run at once.
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, silence_logs=50, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def deadly(x, folder):
    """Return `x` in chunks. Once `folder` has the file `armed`, a later read kills its worker."""

    def read(block):
        # The other worker may take the file away between any two steps.
        with contextlib.suppress(FileNotFoundError):
            allowed = int((folder / "armed").read_text())
            with (folder / "reads").open("a") as file:
                file.write(".")
            if (folder / "reads").stat().st_size > allowed:
                (folder / "armed").rename(folder / "fired")
                os.kill(os.getpid(), signal.SIGKILL)
        return block

    return da.from_array(x, 50).map_blocks(read, meta=x[:0, :0])


def survives(client, folder, reads, work):
    client.wait_for_workers(2)
    before = set(client.run(os.getpid).values())
    (folder / "arming").write_text(str(reads))
    (folder / "arming").rename(folder / "armed")
    result = work()
    client.wait_for_workers(2)
    assert (folder / "fired").exists()
    assert len(before - set(client.run(os.getpid).values())) == 1
    return result


def test_an_estimate_is_the_same_if_a_worker_is_killed(client, tmp_path):
    x = deadly(X, tmp_path)
    with tiles_of(2**13):
        expected = jl.vecchia(MODEL, x, neighbours=8)
        # This is within the last large pass, which sums the Gram matrices.
        found = survives(client, tmp_path, 230, lambda: jl.vecchia(MODEL, x, neighbours=8))
    for this, that in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_array_equal(this, that)


def test_a_written_prediction_is_the_same_if_a_worker_is_killed(client, tmp_path):
    with tiles_of(2**14):
        spectrum, holes = MODEL(length=2, sigma=1e-30), np.tile(X[:60], (9, 1))
        found = jl.krige(spectrum, deadly(holes, tmp_path))
        expected = jl.krige(spectrum, holes)
    assert found.mean.npartitions > 2
    survives(client, tmp_path, 30, lambda: jl.write_grid(tmp_path / "x.tif", found))
    assert_allclose(jl.read_grid(tmp_path / "x.tif", 1).values, expected.mean, atol=1e-9)
    assert_allclose(jl.read_grid(tmp_path / "x.tif", 2).values, expected.std, 1e-9)


def test_workers_use_the_callers_precision(client):
    x, expected = da.from_array(X, 50).persist(), jl.autocovariance(X, 2)
    assert not any(client.run(lambda: jax.config.jax_enable_x64).values())
    with tiles_of(2**13):
        assert_allclose(jl.autocovariance(x, 2), expected, atol=1e-12)
        with jax.enable_x64(False):
            single = np.asarray(jl.autocovariance(x, 2))
    assert single.dtype == np.float32
    assert_allclose(single, expected, atol=1e-5)


def test_the_command_line_takes_a_scheduler(client, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAXLATTICE_CACHE", "")
    monkeypatch.chdir(tmp_path)
    jl.write_grid("x.nc", X)
    line = f"spectrum x.nc --order 1 --json --scheduler {client.scheduler.address}"
    with tiles_of(2**14), distributed.get_task_stream(client) as tasks:
        assert main(line.split()) == 0
    assert any("moments" in str(task["key"]) for task in tasks.data)
    found = json.loads(capsys.readouterr().out)["coefficients"]
    assert_allclose(found, jl.ar_spectrum(X, order=1).coefficients, 1e-9)


def test_a_worker_keeps_to_its_cpu_unless_it_is_told_its_share_of_a_gpu(client):
    def device(told):
        settings = {"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.2"} if told else {}
        work = runner._Held(lambda *_: jax.default_device.value)
        with mock.patch.dict(os.environ, settings, clear=True):
            return runner._work(work, runner._Held(None), [])

    assert client.gather(client.map(device, [False, True])) == ["cpu", None]
    assert device(False) is None


def test_calls_inside_tasks_do_not_wait_for_their_own_threads(client, tmp_path):
    def scene(number):
        field = da.from_array(X + number, 60)
        jl.write_grid(tmp_path / f"{number}.nc", field)
        return np.asarray(jl.read_grid(tmp_path / f"{number}.nc", chunks=60))

    futures = client.map(scene, range(3))
    for number, future in enumerate(futures):
        assert_array_equal(future.result(timeout=120), X + number)


def test_writing_asks_for_few_chunks_and_does_shared_work_once(client, tmp_path):
    def counted(block, name):
        with (tmp_path / name).open("a") as file:
            file.write(".")
        return block

    count = lambda array, name: array.map_blocks(counted, name, meta=X[:0, :0])
    persisted = da.from_array(X, 20).persist()
    # Dask would copy this into each task that reads it, but for the change of chunks.
    row = count(da.ones((1, 181), chunks=50), "shared")
    field, written, ahead = count(persisted + row.rechunk(20), "chunks"), np.zeros(X.shape), []

    def write(number, slices, values):
        written[slices] = values
        ahead.append((tmp_path / "chunks").stat().st_size - len(ahead))
        time.sleep(0.02)

    schedulers.stream([field], write, "writing")
    assert_array_equal(written, X + 1)
    # Two workers of one thread are asked for at most two batches of four.
    assert max(ahead) <= 8 < field.npartitions / 10
    assert (tmp_path / "shared").stat().st_size == row.npartitions
    with pytest.raises(ZeroDivisionError):
        schedulers.stream([persisted], lambda *_: 1 / 0, "writing")
    assert_array_equal(persisted, X)
