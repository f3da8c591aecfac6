"""A long solve over 1e9 generated rows that survives being killed: start it again with --resume."""

import jax
import jax.numpy as jnp

import ngd_reblock as rb
from examples import common


def row(index):
    """A noisy measurement of the vector of ones."""
    numbers = jax.random.normal(jax.random.fold_in(jax.random.key(0), index), (201,))
    return numbers[1:], numbers[1:].sum() + numbers[0]


if __name__ == "__main__":
    options = common.start(common.resumable_parser(__doc__, steps=1_000_000, every=50_000))
    folder = options.output / "solve_checkpoints"
    solver = rb.Kaczmarz(rb.sources.Generated(row, 10**9), block_size=30)
    state = solver.init(jax.random.key(options.seed))
    if options.resume and rb.checkpoint.latest_step(folder) is not None:
        state = rb.checkpoint.restore(folder, state)

    for done in range(int(state.steps), options.steps, options.every):
        state = solver.run(state, min(options.every, options.steps - done))
        rb.checkpoint.save(folder, state, step=state.steps)
        print(f"Saved step {state.steps}, error {jnp.abs(solver.solution(state) - 1).max():.2e}")
