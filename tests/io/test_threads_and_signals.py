"""Threads, signals and full streams. A fault would crash or hang, so each test has a process."""

import os
import subprocess
import sys

import pytest

START = """
import gc, os, signal, sys, numpy as np, xarray as xr, jaxlattice as jl
from concurrent.futures import ThreadPoolExecutor
x = np.arange(600.0).reshape(30, 20)
"""


def run(program, folder):
    command = [sys.executable, "-c", START + program]
    env = os.environ | {"PYTHONUNBUFFERED": ""}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.extended
def test_threads_read_and_write_at_once(tmp_path):
    program = """
xr.DataArray(x, name="v").to_netcdf("shared.nc", group="inner")
theirs = xr.open_dataarray("shared.nc", group="inner", cache=False)
def work(k):
    lazy = jl.read_grid("shared.nc", chunks=10)
    jl.write_grid(f"{k}.nc", lazy.values + k if k % 2 else x + k)
    gc.collect(0)
    return (jl.read_grid(f"{k}.nc").values == theirs.to_numpy() + k).all()
with ThreadPoolExecutor(6) as pool:
    print(sum(pool.map(work, range(120))))
"""
    assert run(program, tmp_path) == ["120"]


@pytest.mark.parametrize("chunked", [False, True])
def test_an_interrupt_as_a_lock_is_released_hangs_nothing(chunked, tmp_path):
    program = f"""
import dask.array as da, itertools
field = da.from_array(x, 15) if {chunked} else x
signal.signal(signal.SIGINT, signal.default_int_handler)
jl.write_grid("a.nc", x)
for turn in itertools.count(1):
    exits = itertools.count(1)
    def interrupt(frame, event, _):
        code = frame.f_code
        is_exit = code.co_name == "__exit__" and code.co_filename.endswith("locks.py")
        if event == "call" and is_exit and next(exits) == turn:
            signal.raise_signal(signal.SIGINT)
    sys.setprofile(interrupt)
    try:
        jl.write_grid("a.nc", -field)
        break
    except KeyboardInterrupt:
        sys.setprofile(None)
        assert os.listdir() == ["a.nc"] and (jl.read_grid("a.nc").values == x).all()
print(turn > 2, signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""
    assert run(program, tmp_path) == ["True", "True"]


def test_a_file_with_strings_may_be_open_elsewhere(tmp_path):
    program = """
xr.DataArray(x, {"run": ("a", ["one"] * 30)}, ("a", "b"), "v").to_netcdf("a.nc")
theirs = xr.open_dataset("a.nc")
for chunks in None, 10, None, 10:
    print((np.asarray(jl.read_grid("a.nc", chunks=chunks)) == x).all())
print(xr.open_dataset("a.nc")["run"].values[0])
"""
    assert run(program, tmp_path) == ["True"] * 4 + ["one"]


@pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/full")
def test_a_command_ends_well_if_its_warning_and_progress_cannot_be_written(tmp_path):
    program = """
import jax
from jaxlattice.cli.main import main
os.dup2(os.open("/dev/full", os.O_WRONLY), 2)
os.environ["JAXLATTICE_CACHE"] = ""
jl.replicate(jax.random.key(0), lambda key: 1, 3, progress=True)
open("a.csv", "w").write("t,v\\n" + "".join(f"{t + t**2 / 999},{t % 3}\\n" for t in range(20)))
print(main(["fill", "a.csv", "-o", "b.csv"]))
"""
    assert run(program, tmp_path)[-2:] == ["b.csv.", "0"]
