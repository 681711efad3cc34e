"""Slow, direct NumPy versions of the definitions, and shared test data."""

import contextlib
import itertools
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import jaxlattice as jl

KEY = jax.random.key(0)


def data_file(name):
    if "JAXLATTICE_DATA" not in os.environ:
        pytest.skip("JAXLATTICE_DATA is not set")
    return Path(os.environ["JAXLATTICE_DATA"]) / name


def field_trial(name, value):
    return pd.read_csv(data_file(name)).pivot(index="row", columns="col", values=value).to_numpy()


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def dependent_field(*shape, seed=0):
    """A field that is correlated along every axis, differently along each."""
    x = noise(*(side + 1 for side in shape), seed=seed)
    for axis in range(len(shape)):
        x = np.delete(x, 0, axis) + 0.4 / (axis + 1) * np.delete(x, -1, axis)
    return x


def all_lags(max_lag):
    return list(itertools.product(*(range(-lag, lag + 1) for lag in max_lag)))


def frequencies(shape):
    return np.meshgrid(*(2 * np.pi * np.fft.fftfreq(side) for side in shape), indexing="ij")


def covariances(x, max_lag, unbiased=True):
    values = []
    for lag in all_lags(max_lag):
        first = tuple(slice(max(0, -j), n - max(0, j)) for j, n in zip(lag, x.shape, strict=True))
        second = tuple(slice(max(0, j), n + min(0, j)) for j, n in zip(lag, x.shape, strict=True))
        products = x[first] * x[second]
        values.append(products.mean() if unbiased else products.sum() / x.size)
    return np.reshape(values, [2 * lag + 1 for lag in max_lag])


def cosine_sum(values, shape):
    """Σ_j values_j cos(j·λ) / (2π)^d at the Fourier frequencies, for values centred on lag zero."""
    lags = np.array(all_lags([side // 2 for side in values.shape]))
    angles = np.stack(frequencies(shape), -1) @ lags.T
    return np.cos(angles) @ values.ravel() / (2 * np.pi) ** len(shape)


def periodogram(x, taper=1.0):
    taper = np.broadcast_to(taper, x.shape)
    angles = np.stack(frequencies(x.shape), -1) @ np.indices(x.shape).reshape(x.ndim, -1)
    sums = np.exp(-1j * angles) @ (taper * x).ravel()
    return abs(sums) ** 2 / (2 * np.pi) ** x.ndim / (taper**2).sum()


def covariance_matrix(centred, shape):
    """The matrix of all cells, from covariances up to lag side − 1."""
    cells = np.indices(shape).reshape(len(shape), -1)
    lags = cells[:, :, None] - cells[:, None] + np.array(shape)[:, None, None] - 1
    return np.asarray(centred)[tuple(lags)]


def ring_density(freq, rho, sigma):
    ring = np.prod([1 + 2 * np.cos(axis) for axis in freq], axis=0) - 1
    return (sigma * (1 + rho * ring)) ** 2 / (2 * np.pi) ** len(freq)


def slopes(fn, vector, step=1e-5):
    """Central differences, one row for each entry of `vector`."""
    vector = np.asarray(vector, float)
    moves = step * np.eye(len(vector))
    return np.array([(np.asarray(fn(vector + m)) - fn(vector - m)) / (2 * step) for m in moves])


def flat(params):
    return np.hstack([np.ravel(value) for value in params.values()])


def blobs(shape, width, missing=0.3):
    """A mask whose gaps come in patches."""
    smooth = ndimage.gaussian_filter(noise(*shape, seed=5), width)
    return smooth > np.quantile(smooth, missing)


def assert_covariances(spectrum, shape, expected, count=4000):
    x = np.reshape(
        jl.replicate(KEY, lambda key: jl.simulate(key, spectrum, shape), count), (count, -1)
    )
    error = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / count)
    assert abs((x.T @ x / count - expected) / error).max() < 4.5


def dense_likelihood(precision, y, design, restricted=False):
    """The Gaussian log-likelihood with the trend at its best, and that trend with its covariance.

    The restricted one is that of Harville (1974) less its term in |X′X|, as R's nlme has it.
    """
    information = design.T @ precision @ design
    coefficients = np.linalg.solve(information, design.T @ precision @ y)
    residual = y - design @ coefficients
    deviance = residual @ precision @ residual - np.linalg.slogdet(precision / (2 * np.pi))[1]
    deviance += restricted * np.linalg.slogdet(information / (2 * np.pi))[1]
    return -deviance / 2, coefficients, np.linalg.inv(information)


def distances(mask):
    cells = np.argwhere(mask)
    return np.linalg.norm(cells[:, None] - cells[None], axis=-1)


def gaussian_field(covariance, shape, seed=0):
    """A field with a covariance that is a function of the distance, by a dense factor."""
    matrix = covariance(distances(np.ones(shape, bool)))
    return (np.linalg.cholesky(matrix) @ noise(len(matrix), seed=seed)).reshape(shape)


def vecchia_neighbours(mask, count):
    """For each observed cell, the nearest earlier ones, by a search of all. Ties go by rows."""
    cells = np.argwhere(mask)
    top = max(max(mask.shape) - 1, 1).bit_length() - 1
    levels = [max(k for k in range(top + 1) if not (cell % 2**k).any()) for cell in cells]
    order = sorted(range(len(cells)), key=lambda i: -levels[i])
    apart = distances(mask).round(9)
    return {
        i: sorted(order[:n], key=lambda j: (apart[i, j], j))[:count] for n, i in enumerate(order)
    }


def vecchia_precision(matrix, neighbours):
    root = np.zeros_like(matrix)
    for i, near in neighbours.items():
        weights = np.linalg.solve(matrix[np.ix_(near, near)], matrix[near, i])
        root[i, [*near, i]] = np.append(-weights, 1) / np.sqrt(
            matrix[i, i] - weights @ matrix[near, i]
        )
    return root.T @ root


@jl.from_density(ndim=1, params={"ar": jl.Interval(-1, 1), "sigma": jl.Positive()}, scale="sigma")
def AR1_BY_DENSITY(freq, ar, sigma):
    """Unlike the catalogue's, its covariances come from a torus."""
    return sigma**2 / (2 * np.pi) / (1 - 2 * ar * jax.numpy.cos(freq[0]) + ar**2)


def dense_kriging(matrix, x, design, nugget=0):
    """Return the mean and covariance of the field less its nugget, from the bordered system."""
    seen, k = np.isfinite(x).ravel(), design.shape[1]
    signal = matrix - nugget * np.eye(x.size)
    system = np.block([[matrix[seen][:, seen], design[seen]], [design[seen].T, np.zeros((k, k))]])
    right = np.r_[signal[seen], design.T]
    weights = np.linalg.solve(system, right)
    return weights[: seen.sum()].T @ x.ravel()[seen], signal - weights.T @ right


@contextlib.contextmanager
def compilations():
    """Yield the names of the functions that XLA compiles meanwhile."""
    names = []

    def listen(event, _, **about):
        if event.endswith("backend_compile_duration"):
            names.append(about["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
