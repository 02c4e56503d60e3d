"""The native engine over XLA on objectives with complex numbers or special functions.

python -m benchmarks.kinds
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import jaxvq
from benchmarks.measure import add_output_flag, publish, seconds, table

RNG = np.random.default_rng(0)


def _fits(model, x, truth, count):
    """Noisy curves around the true parameters, all fitted from one start."""
    parameters = np.array(truth) * RNG.uniform(0.8, 1.2, (count, len(truth)))
    clean = np.stack([model(x, *row) for row in parameters])
    data = clean + 0.01 * np.abs(clean).mean() * RNG.normal(size=clean.shape)
    return functools.partial(jaxvq.curve_fit, model, x, data, truth)


def impedance(count):
    def randles(frequency, series, transfer, capacity, exponent):
        return series + transfer / (1 + transfer * capacity * (1j * frequency) ** exponent)

    return _fits(randles, np.geomspace(0.1, 1e5, 48), [20, 250, 1e-4, 0.8], count)


def voigt(count):
    def line(x, area, centre, gauss, lorentz):
        return area * scipy.special.wofz((x - centre + 1j * lorentz) / gauss).real / gauss

    return _fits(line, np.linspace(-4, 6, 64), [3, 1, 1, 0.5], count)


def rice(count):
    def density(x, height, shift, width):
        return (
            height * x * np.exp(-((x - shift) ** 2) / width) * scipy.special.i0e(x * shift / width)
        )

    return _fits(density, np.linspace(0, 8, 64), [1, 3, 2], count)


def circuit(count):
    """The ground state of three coupled spins, by two layers of rotations and controlled phases."""
    flip, spin, one = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2)
    on = lambda *gates: functools.reduce(np.kron, gates)  # noqa: E731
    coupling = on(spin, spin, one) + on(one, spin, spin)
    hamiltonian = coupling + on(flip, one, one) + on(one, flip, one) + on(one, one, flip)

    def energy(angles):
        state = jnp.full((2, 2, 2), 8**-0.5 + 0j)
        for *turns, phase in angles:
            state *= jnp.exp(1j * phase * np.diag(coupling).reshape(2, 2, 2))
            for axis, turn in enumerate(turns):
                state = jnp.cos(turn) * state - 1j * jnp.sin(turn) * jnp.flip(state, axis)
        return jnp.vdot(state.ravel(), hamiltonian @ state.ravel()).real

    return functools.partial(jaxvq.minimize_batch, energy, RNG.uniform(-1, 1, (count, 2, 4)))


def main():
    kinds = {kind.__name__: kind for kind in (impedance, voigt, rice, circuit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=list(kinds))
    parser.add_argument("--count", type=int, default=4096)
    add_output_flag(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in flags.kinds:
        solve, row = kinds[name](flags.count), {"kind": name}
        for engine in "native", "xla":
            run = functools.partial(solve, engine=engine)
            row[f"{engine}: successes"] = f"{np.mean(run().success):.1%}"
            row[f"{engine}: ms"] = 1e3 * min(seconds(run) for _ in range(3))
        rows.append(row | {"lead": row["xla: ms"] / row["native: ms"]})
    publish(flags.out, "kinds", table(rows))


if __name__ == "__main__":
    main()
