"""Sixteen real fields, in two halves, and the blobs that hide a quarter of each."""

import gzip
import os
import zlib
from pathlib import Path

import numpy as np
from matplotlib import cbook
from scipy import ndimage
from skimage import color, data

import jaxlattice as jl


def _shared(name: str, value: str | None = None) -> np.ndarray:
    return jl.read_grid(Path(os.environ["JAXLATTICE_DATA"], name), value).values


def _sample(name: str) -> str:
    return str(cbook.get_sample_data(name, asfileobj=False))


def _centre(image: np.ndarray) -> np.ndarray:
    top, left = ((side - 256) // 2 for side in image.shape)
    return image[top : top + 256, left : left + 256]


def _scan() -> np.ndarray:
    with gzip.open(_sample("s1045.ima.gz")) as file:
        return np.frombuffer(file.read(), ">u2").reshape(256, 256)


# The method was fixed on the first half.
HALVES = {
    "first": {
        "land surface temperature": lambda: _shared("heaton_satellite.npz", "train"),
        "Olinda's terrain": lambda: _shared("olinda_dem_utm25s.tif"),
        "July's rain": lambda: _shared("bcsd_obs_1999.nc", "pr")[6],
        "cotton trial": lambda: _shared("hutchinson_cotton.csv"),
        "moon": lambda: _centre(data.moon()),
        "photograph": lambda: _centre(data.camera()),
        "gravel": lambda: _centre(data.gravel()),
        "cell, phase image": lambda: _centre(data.cell()),
    },
    "second": {
        "Jacksboro's terrain": lambda: np.load(_sample("jacksboro_fault_dem.npz"))["elevation"],
        "coast and sea floor": lambda: np.load(_sample("topobathy.npz"))["topo"],
        "January's temperature": lambda: _shared("bcsd_obs_1999.nc", "tas")[0],
        "wheat trial": lambda: _shared("wiebe_wheat.csv"),
        "brain scan": _scan,
        "bricks": lambda: _centre(data.brick()),
        "coins": lambda: _centre(data.coins()),
        "stained tissue": lambda: _centre(color.rgb2gray(data.immunohistochemistry())),
    },
}


def hide(name: str, truth: np.ndarray, draw: int = 0) -> np.ndarray:
    """Return a quarter of the observed cells, in blobs about a tenth of the field across."""
    noise = np.random.default_rng([zlib.crc32(name.encode()), draw]).standard_normal(truth.shape)
    smooth = ndimage.gaussian_filter(noise, np.clip(truth.size**0.5 / 32, 2, 8))
    seen = np.isfinite(truth)
    return seen & (smooth < np.quantile(smooth[seen], 0.25))
