"""The experiments of Gupta (2018), section 5, beside the published figures.

The paper's "MISE" is the length, over a grid of step 0.1, of the error of the mean estimate. `ISE`
is the true mean integrated squared error. The reference comes from an independent NumPy
implementation with 500 replications, as the paper has. The mean is taken as known.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxlattice as jl

TAUS = (0.05, 0.075, 0.10)
REPLICATIONS = 2000
AXIS = np.arange(-31, 32) / 10
GRID = (AXIS[:, None], AXIS[None])
LIMIT = 4.0

# By (n*, order or half-width), for the three values of tau: "MISE", then bias and standard
# deviation at frequency zero.
PUBLISHED_AR = {
    (5, 1): [(0.1819, 0.0238, 0.0665), (0.3873, 0.0681, 0.3063), (0.7297, 0.1496, 0.4834)],
    (7, 1): [(0.1217, 0.0121, 0.0312), (0.2923, 0.0367, 0.0661), (0.5764, 0.0876, 0.1523)],
    (9, 1): [(0.1132, 0.0112, 0.0228), (0.2706, 0.0321, 0.0513), (0.5301, 0.0739, 0.1024)],
    (9, 2): [(0.0478, 0.0090, 0.0830), (0.0691, 0.0014, 0.0551), (0.1166, -0.0028, 0.0495)],
    (11, 1): [(0.1092, 0.0105, 0.0200), (0.2717, 0.0317, 0.0434), (0.5064, 0.0678, 0.0838)],
    (11, 2): [(0.0287, 0.0023, 0.0268), (0.0534, 0.0002, 0.0317), (0.1052, -0.0063, 0.0383)],
    (11, 3): [(0.0682, 0.0212, 0.1978), (0.0890, 0.0263, 0.1191), (0.1056, 0.0319, 0.1165)],
}
PUBLISHED_PERIODOGRAM = {
    (5, 1): [(0.2610, -0.0141, 0.0019), (0.3896, -0.0226, 0.0029), (0.4956, -0.0237, 0.0064)],
    (7, 1): [(0.2323, -0.0095, 0.0023), (0.3528, -0.0138, 0.0037), (0.4682, -0.0236, 0.0057)],
    (7, 2): [(0.2464, -0.0125, 0.0013), (0.3750, -0.0214, 0.0022), (0.5262, -0.0307, 0.0031)],
    (9, 1): [(0.2121, -0.0090, 0.0028), (0.3405, -0.0205, 0.0029), (0.5205, -0.0248, 0.0052)],
    (9, 2): [(0.2305, -0.0103, 0.0016), (0.3757, -0.0186, 0.0019), (0.5110, -0.0316, 0.0029)],
    (9, 3): [(0.2296, -0.0121, 0.0010), (0.3716, -0.0199, 0.0018), (0.4955, -0.0278, 0.0025)],
    (11, 1): [(0.2257, -0.0102, 0.0024), (0.3495, -0.0159, 0.0031), (0.4734, -0.0258, 0.0053)],
    (11, 2): [(0.2221, -0.0112, 0.0014), (0.3719, -0.0187, 0.0021), (0.4861, -0.0271, 0.0030)],
    (11, 3): [(0.2288, -0.0110, 0.0010), (0.3712, -0.0201, 0.0016), (0.4957, -0.0283, 0.0029)],
    (11, 4): [(0.2373, -0.0124, 0.0008), (0.3788, -0.0206, 0.0012), (0.5271, -0.0307, 0.0021)],
}
# Table 5.5, for orders 1 to 4: FPE with the penalties lags, covariances and their average.
PUBLISHED_FPE = {
    0.05: [
        (0.9751, 0.9900, 0.9825),
        (0.9702, 1.0115, 0.9906),
        (0.9618, 1.0456, 1.0028),
        (0.9489, 1.0933, 1.0183),
    ],
    0.075: [
        (0.9660, 0.9808, 0.9734),
        (0.9561, 0.9967, 0.9762),
        (0.9488, 1.0315, 0.9892),
        (0.9343, 1.0765, 1.0026),
    ],
    0.10: [
        (0.9386, 0.9529, 0.9458),
        (0.9220, 0.9612, 0.9414),
        (0.9115, 0.9909, 0.9503),
        (0.8989, 1.0357, 0.9646),
    ],
}
REFERENCE = {
    (11, 1): [(0.112, 0.011, 0.016), (0.262, 0.030, 0.028), (0.509, 0.068, 0.048)],
    (11, 2): [(0.036,), (0.055,), (0.127,)],
    (9, 1): [(0.111,), (0.250,), (0.513,)],
}


def simulate(tau: float, reach: int, estimator: object) -> tuple[jl.Spectrum, np.ndarray]:
    truth, shape = jl.models.symmetric_ma(2)(rho=tau, sigma=1.0), (2 * reach + 1,) * 2
    study = jl.monte_carlo(jax.random.key(0), truth, shape, estimator, REPLICATIONS, progress=False)
    return truth, jax.device_get(study.results)


def figures(errors: np.ndarray) -> list[float]:
    at_zero = errors[:, 31, 31]
    return [np.linalg.norm(errors.mean(0)), at_zero.mean(), at_zero.std(ddof=1)]


def density_errors(tau: float, reach: int, size: int, autoregressive: bool) -> np.ndarray:
    def estimator(x: jax.Array) -> jax.Array:
        if autoregressive:
            return jl.ar_spectrum(x, order=size, trend="none").density(GRID)
        return jl.smoothed_periodogram(x, half_width=size, trend="none").density(GRID)

    truth, densities = simulate(tau, reach, estimator)
    return densities - np.asarray(truth.density(GRID))


def distance(errors: np.ndarray, reference: tuple[float, ...]) -> float:
    """Return how far the reference lies from bootstrap studies of its own size."""
    rng, size = np.random.default_rng(0), len(reference)
    studies = np.array([figures(errors[rng.choice(len(errors), 500)])[:size] for _ in range(200)])
    spread = np.sqrt(studies.var(0) * (1 + 500 / len(errors)) + 1e-6 / 12)
    return float((abs(studies.mean(0) - reference) / spread).max())


def spectra(title: str, published: dict, autoregressive: bool) -> float:
    print(f"\n{title}\nn* size  tau   {'ours: MISE, bias, sd':29}{'published':29}ISE   reference")
    row, worst = lambda values: "".join(f"{value:9.4f}" for value in values) + "  ", 0.0
    for (reach, size), entries in published.items():
        for i, tau in enumerate(TAUS):
            errors, note = density_errors(tau, reach, size, autoregressive), ""
            if autoregressive and (reach, size) in REFERENCE:
                z = distance(errors, REFERENCE[reach, size][i])
                worst, note = max(worst, z), f"{REFERENCE[reach, size][i]}, z = {z:.1f}"
            squared = (errors**2).sum((1, 2)).mean() * 0.1**2
            print(
                f"{reach:2} {size:3}  {tau:5}{row(figures(errors))}{row(entries[i])}{squared:7.4f}",
                note,
            )
    return worst


def final_prediction_errors() -> None:
    print("\nTable 5.5: mean FPE by lags, covariances and their average (published in brackets)")
    for tau, published in PUBLISHED_FPE.items():
        select = lambda x: (
            jl.select_ar_order(x, max_order=4, common_sample=False, trend="none").table
        )
        table = simulate(tau, 11, select)[1]
        ours = np.transpose([table[f"fpe_{k}"].mean(0) for k in ("lags", "covariances", "average")])
        for order, pairs in enumerate(zip(ours, published, strict=True), 1):
            print(f"{tau:5} {order}", *(f" {a:.4f} ({b:.4f})" for a, b in zip(*pairs, strict=True)))


def irregular_lattice() -> None:
    """Section 5.3. The paper shows only pictures, in which zeros in the gaps flatten the peak."""
    print(f"\nSection 5.3: median estimate of f(0) = {0.95**-2 / 4 / np.pi**2:.4f}")
    print("n*  order  complete  gaps as zeros  gaps as gaps")
    for reach, share, orders in (9, 0.08, (1, 2)), (15, 0.07, (1, 2, 3, 4)):
        side = 2 * reach + 1
        gain = 1 - 0.05 * np.cos(2 * np.pi * np.fft.rfftfreq(side**2))
        for order in orders:

            def estimates(
                key: jax.Array,
                side: int = side,
                order: int = order,
                gain: np.ndarray = gain,
                share: float = share,
            ) -> jax.Array:
                noise_key, gap_key = jax.random.split(key)
                noise = jnp.fft.rfft(jax.random.normal(noise_key, (side**2,)))
                x = jnp.fft.irfft(noise / gain, side**2).reshape(side, side)
                mask = jax.random.uniform(gap_key, x.shape) > share
                cases = (x, None), (x * mask, None), (x, mask)
                fits = [jl.ar_spectrum(y, order=order, mask=m, trend="none") for y, m in cases]
                return jnp.stack([fit.density((0.0, 0.0)) for fit in fits])

            results = np.asarray(jl.replicate(jax.random.key(0), estimates, 500, progress=False))
            cells = [
                f"{np.nanmedian(c):12.4f}" if np.isfinite(c).mean() > 0.5 else "  too few cells"
                for c in results.T
            ]
            print(f"{reach:2} {order:4}", *cells)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    largest = spectra("Tables 5.1 and 5.3: autoregressive estimate", PUBLISHED_AR, True)
    spectra("Tables 5.2 and 5.4: averaged periodogram", PUBLISHED_PERIODOGRAM, False)
    final_prediction_errors()
    irregular_lattice()
    print(
        f"\nThe largest distance from the reference is {largest:.1f} errors; the limit is {LIMIT}."
    )
    raise SystemExit(int(largest > LIMIT))
