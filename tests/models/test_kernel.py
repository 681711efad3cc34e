import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from reference import assert_covariances
from scipy.linalg import toeplitz

import jaxlattice as jl


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Markov(jl.Spectrum):
    a: float
    ndim = 1

    def raw_density(self, freq):
        return 1 / (2 * np.pi * (1 - 2 * self.a * jnp.cos(freq[0]) + self.a**2))


def test_a_new_kind_of_spectrum_needs_only_its_density():
    spectrum, expected = Markov(0.5), 0.5 ** np.arange(5) / 0.75
    assert_allclose(spectrum.autocovariance(4)[4:], expected)
    assert_covariances(spectrum, (5,), toeplitz(expected))
    assert_allclose(jl.factorize(spectrum, order=2).coefficients, [0.5, 0], atol=1e-9)
    filled = jl.krige(spectrum, [1, np.nan, 4], trend="none")
    assert_allclose([filled.mean[1], filled.variance[1]], [2, 0.8], rtol=1e-5)
