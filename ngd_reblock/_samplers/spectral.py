"""Exact draws from the k-DPP of U diag(λ) Uᴴ + c·I, with no m×m matrix.

det(L_S + cI) = Σ_{T⊆S} c^(k−|T|) det(L_T). So a draw is a size j, then a set T from the j-DPP
of L, then k − j other rows uniformly. The j-DPP is a mixture of projection DPPs over sets of j
eigenvectors, and a projection DPP is drawn by rejection from its leverage scores.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock._samplers.uniform import uniform_subset
from ngd_reblock._trees import matmul

_MOST_ROUNDS = 1000  # One round nearly always suffices. The bound only ends a loop on NaN.


class _Chosen(NamedTuple):
    rows: jax.Array  # -1 where not yet filled.
    basis: jax.Array  # Orthonormal rows that span the chosen ones.
    filled: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SpectralDPP:
    vectors: jax.Array  # (m, r)
    cumulative: jax.Array  # (r, m): the distribution function of each |eigenvector|².
    keep: jax.Array  # [i, j]: the chance to keep eigenvector i when j of 0 … i are needed.
    size_logits: jax.Array
    count: int = field(metadata=dict(static=True))

    @classmethod
    def of(
        cls, vectors: jax.Array, values: jax.Array, ridge: jax.Array, count: int
    ) -> "SpectralDPP":
        size, rank = vectors.shape
        most = min(count, rank)

        # Elementary symmetric polynomials overflow at real sizes, so they stay as logarithms.
        def include(logs: jax.Array, log_value: jax.Array) -> tuple[jax.Array, jax.Array]:
            with_value = jnp.append(-jnp.inf, logs[:-1] + log_value)
            logs = jnp.logaddexp(logs, with_value)
            return logs, jnp.where(with_value > -jnp.inf, jnp.exp(with_value - logs), 0)

        empty = jnp.full(most + 1, -jnp.inf, values.dtype).at[0].set(0)
        logs, keep = jax.lax.scan(include, empty, jnp.log(values))
        # log C(m − j, k − j), less its value at j = 0.
        ways = np.cumsum([0.0] + [math.log((count - j) / (size - j)) for j in range(most)])
        log_ridge = jnp.log(jnp.maximum(ridge, jnp.finfo(values.dtype).tiny))
        logits = logs + ways - np.arange(most + 1) * log_ridge
        return cls(vectors, jnp.cumsum(jnp.abs(vectors.T) ** 2, axis=1), keep, logits, count)

    def draw(self, key: jax.Array) -> jax.Array:
        size_key, vector_key, row_key, subset_key, order_key = jax.random.split(key, 5)
        size = jax.random.categorical(size_key, self.size_logits)
        diverse = self._projection(row_key, self._eigenvectors(vector_key, size), size)
        others = uniform_subset(subset_key, len(self.vectors), self.count)
        priority = jax.random.uniform(order_key, (self.count,))
        repeats = jnp.any(others[:, None] == diverse, axis=1)
        others = others[jnp.argsort(jnp.where(repeats, -1, priority))]
        diverse = jnp.pad(diverse, (0, self.count - len(diverse)))
        return jnp.where(jnp.arange(self.count) < size, diverse, others)

    def _eigenvectors(self, key: jax.Array, size: jax.Array) -> jax.Array:
        """Indices whose first `size` entries are the chosen eigenvectors."""

        def decide(needed: jax.Array, item: tuple) -> tuple[jax.Array, jax.Array]:
            chances, level = item
            kept = level < chances[needed]
            return needed - kept, kept

        levels = jax.random.uniform(key, (len(self.keep),))
        _, kept = jax.lax.scan(decide, size, (self.keep, levels), reverse=True)
        return jnp.nonzero(kept, size=len(self.size_logits) - 1)[0]

    def _propose(self, key: jax.Array, columns: jax.Array) -> jax.Array:
        """For each column a row from its |eigenvector|², by bisection."""
        size = len(self.vectors)
        levels = jax.random.uniform(key, columns.shape) * self.cumulative[columns, -1]

        def halve(_: jax.Array, bounds: tuple) -> tuple:
            low, high = bounds
            middle = (low + high) // 2
            above = self.cumulative[columns, middle] > levels
            return jnp.where(above, low, jnp.minimum(middle + 1, high)), jnp.where(
                above, middle, high
            )

        start = (jnp.zeros(columns.shape, int), jnp.full(columns.shape, size - 1, int))
        return jax.lax.fori_loop(0, size.bit_length(), halve, start)[0]

    def _projection(self, key: jax.Array, columns: jax.Array, size: jax.Array) -> jax.Array:
        most = len(columns)
        # j·H_j proposals are needed on average.
        batch = math.ceil(most * (math.log(most) + 2))
        order = jnp.arange(batch)

        def one_round(state: tuple[_Chosen, jax.Array]) -> tuple[_Chosen, jax.Array]:
            chosen, number = state
            column_key, row_key, accept_key = jax.random.split(jax.random.fold_in(key, number), 3)
            rows = self._propose(
                row_key, columns[jax.random.randint(column_key, (batch,), 0, size)]
            )
            features = jnp.where(jnp.arange(most) < size, self.vectors[rows][:, columns], 0)
            bar = jax.random.uniform(accept_key, (batch,)) * _squared_norms(features)

            def accept_next(_: jax.Array, inner: tuple) -> tuple:
                chosen, left, is_open = inner
                passes = is_open & (left > bar)
                first = jnp.argmax(passes)
                found = passes[first] & (chosen.filled < size)
                direction = features[first]
                for _pass in range(2):  # Once is not enough for orthogonality.
                    direction -= matmul(matmul(chosen.basis.conj(), direction), chosen.basis)
                direction = jnp.where(found, direction / jnp.linalg.norm(direction), 0)
                slot = found & (jnp.arange(most) == chosen.filled)
                chosen = _Chosen(
                    jnp.where(slot, rows[first], chosen.rows),
                    jnp.where(slot[:, None], direction, chosen.basis),
                    chosen.filled + found,
                )
                left -= jnp.abs(matmul(features, direction.conj())) ** 2
                return chosen, left, is_open & found & (order > first) & (rows != rows[first])

            left = _squared_norms(features) - _squared_norms(
                matmul(features, chosen.basis.conj().T)
            )
            is_new = jnp.all(rows[:, None] != chosen.rows, axis=1)
            return jax.lax.fori_loop(0, most, accept_next, (chosen, left, is_new))[0], number + 1

        start = _Chosen(jnp.full(most, -1), jnp.zeros((most, most), self.vectors.dtype), 0 * size)
        chosen, _ = jax.lax.while_loop(
            lambda state: (state[0].filled < size) & (state[1] < _MOST_ROUNDS),
            one_round,
            (start, jnp.int32(0)),
        )
        return chosen.rows


def _squared_norms(rows: jax.Array) -> jax.Array:
    return jnp.sum(jnp.abs(rows) ** 2, axis=1)
