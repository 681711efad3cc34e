"""`read_grid` beside `pandas.read_csv` on tables of 100 MB, each call in a fresh process.

Memory is the rise of the peak resident size, after the imports.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

CHILD = """
import json, re, sys, time, pandas, jaxlattice
size = lambda key: int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024
read = pandas.read_csv if sys.argv[1] == "pandas" else jaxlattice.read_grid
before, start = size("VmRSS"), time.perf_counter()
shape = read(sys.argv[2], **json.loads(sys.argv[3])).shape
print(json.dumps([time.perf_counter() - start, size("VmHWM") - before, shape]))
"""


def tables() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any], tuple[int, ...]]]:
    noise = lambda *shape: np.random.default_rng(0).normal(50, 5, shape)

    def long(side: int) -> pd.DataFrame:
        row, col = np.divmod(np.arange(side**2), side)
        return pd.DataFrame({"row": row, "col": col, "v": noise(side**2)})

    yield "row, col, value", long(2450).round(4), {}, (2450, 2450)
    yield "the same with 17 digits", long(1920), {}, (1920, 1920)
    yield (
        "the first, shuffled",
        long(2450).round(4).sample(frac=1, random_state=0),
        {},
        (2450, 2450),
    )
    day, lat, lon = np.indices((40, 250, 300)).reshape(3, -1)
    dates = pd.date_range("2020", periods=40).strftime("%Y-%m-%d")
    columns = {"date": dates[day], "lat": 40 + lat / 10, "lon": lon / 10, "source": "model"}
    cube = pd.DataFrame(columns | {"v": noise(len(day)).round(3)})
    yield "date, lat, lon, text, value", cube, {}, (40, 250, 300)
    yield "one date of it", cube, {"select": {"date": "2020-01-09"}}, (250, 300)
    times = pd.date_range("2015", periods=3_700_000, freq="min")
    series = pd.DataFrame({"time": times, "v": noise(len(times)).round(3)})
    yield "a series with timestamps", series, {}, (len(times),)
    yield "a matrix", pd.DataFrame(noise(4000, 3600).round(3)).add_prefix("V"), {}, (4000, 3600)


def measure(reader: str, path: Path, options: dict[str, Any]) -> list[Any]:
    command = [sys.executable, "-c", CHILD, reader, str(path), json.dumps(options)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    print("| Table | MB | Seconds | Over pandas | Peak MB | Over pandas |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, table, options, shape in tables():
            table.to_csv(path, index=False)
            runs = [(measure("pandas", path, {}), measure("ours", path, options)) for _ in range(3)]
            assert tuple(runs[0][1][2]) == shape
            theirs, ours = np.median([[run[:2] for run in pair] for pair in runs], axis=0)
            time, memory = (ours[k] / theirs[k] for k in (0, 1))
            cells = f"{ours[0]:.1f} | {time:.1f} | {ours[1]:.0f} | {memory:.1f}"
            print(f"| {name} | {path.stat().st_size / 1e6:.0f} | {cells} |", flush=True)
