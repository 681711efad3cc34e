"""NetCDF under threads and signals. A fault would crash or hang, so each test has a process."""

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
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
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
