"""A small network in the manner of FermiNet (Pfau et al., 2020), in plain JAX and atomic units."""

from dataclasses import dataclass

import folx
import jax
import jax.numpy as jnp
import numpy as np

SLOWEST_DECAY = 0.4  # So that ψ stays normalisable. A bound electron has √(2 × ionisation energy).


@dataclass(frozen=True)
class Molecule:
    nuclei: tuple
    charges: tuple
    homes: tuple  # The nucleus at which each electron starts. Those with spin up come first.
    up: int
    exact: float

    def init(self, key, width=24, pair_width=8, layers=2, determinants=4):
        keys, count, atoms = iter(jax.random.split(key, 32)), len(self.homes), len(self.charges)

        def dense(inputs, outputs, gain=1.0):
            return gain * jax.random.normal(next(keys), (inputs, outputs)) / inputs**0.5

        def layer(inputs, outputs):
            return dense(inputs, outputs), 0.3 * jax.random.normal(next(keys), (outputs,))

        def orbitals(electrons):
            # The n-th orbital of a spin starts with the decay of the n-th shell.
            shells = np.tile(np.arange(1, electrons + 1), determinants)
            decay = jnp.maximum(np.array(self.charges, float)[:, None] / shells**2, 0.75)
            mix = dense(width, len(shells), 0.3), jnp.ones(len(shells))
            return {
                "mix": mix,
                "decay": jnp.log(decay - SLOWEST_DECAY),
                "share": jnp.ones_like(decay),
            }

        ones, pairs = [4 * atoms] + [width] * layers, [4] + [pair_width] * (layers - 1)
        return {
            "one": [layer(3 * a + 2 * b, width) for a, b in zip(ones, pairs)],
            "pair": [layer(b, pair_width) for b in pairs[:-1]],
            "orbitals": [orbitals(self.up), orbitals(count - self.up)],
            "cusp": jnp.zeros(2 + atoms),
        }

    def log_psi(self, params, electrons):
        """log |ψ| at one configuration, of shape (electrons, 3)."""
        count, spins = len(electrons), (slice(self.up), slice(self.up, None))
        to_nuclei = electrons[:, None] - np.array(self.nuclei)
        apart = electrons[:, None] - electrons
        # Distances are rounded off near zero, since `cusps` has the exact kinks.
        radii, gaps = (jnp.sqrt(1 + jnp.sum(x**2, -1, keepdims=True)) for x in (to_nuclei, apart))
        one = jnp.concatenate([to_nuclei / radii, jnp.log(radii)], -1).reshape(count, -1)
        pair = jnp.concatenate([apart / gaps, jnp.log(gaps)], -1)
        for depth, (w, b) in enumerate(params["one"]):
            means = [jnp.broadcast_to(one[spin].mean(0), one.shape) for spin in spins]
            seen = jnp.concatenate([one, *means, *(pair[:, s].mean(1) for s in spins)], -1)
            one = jnp.tanh(seen @ w + b) + (one if depth else 0)
            if depth < len(params["pair"]):
                pair = jnp.tanh(pair @ params["pair"][depth][0] + params["pair"][depth][1])

        products = 1.0
        for spin, own in zip(spins, params["orbitals"]):
            decay = SLOWEST_DECAY + jnp.exp(own["decay"])
            envelope = own["share"] * jnp.exp(decay * (1 - radii[spin]))
            values = (one[spin] @ own["mix"][0] + own["mix"][1]) * envelope.sum(1)
            products *= determinant(values.reshape(len(values), -1, len(values)).swapaxes(1, 2))
        return jnp.log(jnp.abs(products.sum())) + self.cusps(params["cusp"], electrons)

    def cusps(self, log_ranges, electrons):
        """Kato's slopes: −Z at a nucleus, 1/4 between equal spins and 1/2 between others."""
        i, j = np.triu_indices(len(electrons), 1)
        equal = (i < self.up) == (j < self.up)
        gaps = jnp.linalg.norm(electrons[i] - electrons[j], axis=-1)
        radii = jnp.linalg.norm(electrons[:, None] - np.array(self.nuclei), axis=-1)
        ranges = jnp.exp(log_ranges)
        between = np.where(equal, 0.25, 0.5) * gaps / (1 + gaps / ranges[equal.astype(int)])
        return between.sum() - jnp.sum(np.array(self.charges) * radii / (1 + radii / ranges[2:]))

    def local_energy(self, params, electrons):
        log = folx.forward_laplacian(lambda x: self.log_psi(params, x))(electrons)
        kinetic = -(log.laplacian + jnp.sum(log.jacobian.dense_array**2)) / 2
        places = jnp.concatenate([electrons, np.array(self.nuclei)])
        charges = np.append(-np.ones(len(electrons)), self.charges)
        i, j = np.triu_indices(len(charges), 1)
        distances = jnp.linalg.norm(places[i] - places[j], axis=-1)
        return kinetic + jnp.sum(charges[i] * charges[j] / distances)

    def walkers(self, key, count):
        homes = np.array(self.nuclei)[list(self.homes)]
        return homes + jax.random.normal(key, (count, *homes.shape))

    def move(self, params, walkers, key, proposals):
        """Metropolis steps. Each moves one electron, by more when it is far from the nuclei."""
        log_psi = jax.vmap(lambda x: self.log_psi(params, x))

        def stride(r):
            nearest = jnp.linalg.norm(r[:, None] - np.array(self.nuclei), axis=-1).min(1)
            return 0.1 + 0.5 * nearest

        def propose(turn, state):
            x, log = state
            shake, choose = jax.random.split(jax.random.fold_in(key, turn))
            old = x[:, turn % x.shape[1]]
            noise = jax.random.normal(shake, old.shape)
            new = old + stride(old)[:, None] * noise
            moved, ratio = x.at[:, turn % x.shape[1]].set(new), stride(old) / stride(new)
            back = 3 * jnp.log(ratio) + (1 - ratio**2) * jnp.sum(noise**2, -1) / 2
            found = log_psi(moved)
            taken = jnp.log(jax.random.uniform(choose, log.shape)) < 2 * (found - log) + back
            return jnp.where(taken[:, None, None], moved, x), jnp.where(taken, found, log)

        return jax.lax.fori_loop(0, proposals, propose, (walkers, log_psi(walkers)))[0]


def determinant(matrix):
    """Over the first two axes, by minors: for a few electrons that is faster than LAPACK."""
    if len(matrix) == 1:
        return matrix[0, 0]
    minors = (jnp.concatenate([matrix[1:, :j], matrix[1:, j + 1 :]], 1) for j in range(len(matrix)))
    return sum((-1) ** j * matrix[0, j] * determinant(minor) for j, minor in enumerate(minors))


# The exact energies are non-relativistic, with fixed nuclei.
MOLECULES = {
    "Li": Molecule(((0.0, 0, 0),), (3,), (0, 0, 0), up=2, exact=-7.478060),
    "LiH": Molecule(((0.0, 0, 0), (3.015, 0, 0)), (3, 1), (0, 1, 0, 1), up=2, exact=-8.070548),
}
