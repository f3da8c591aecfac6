"""One ReBlocK iteration on the paper's ResNet: factored, against a materialised Jacobian."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

import ngd_reblock as rb
from benchmarks import harness
from benchmarks.paper.problems import draw_points, init_resnet, residual

KEY = jax.random.key(1)


@partial(jax.jit, static_argnums=(1, 2))
def materialised(params, block_size, steps):
    """The same iteration in plain JAX. The Jacobian stays leaf by leaf, which saves a copy."""

    def step(number, x):
        points = draw_points(jax.random.fold_in(KEY, number), block_size)
        values, rows = jax.vmap(jax.value_and_grad(residual), (None, 0))(params, points)
        rows = [leaf.reshape(block_size, -1) for leaf in jax.tree.leaves(rows)]
        gram = sum(a @ a.T for a in rows) + 1e-3 * block_size * jnp.eye(block_size)
        dual = cho_solve(cho_factor(gram), values - sum(a @ v for a, v in zip(rows, x)))
        return [v + dual @ a for a, v in zip(rows, x)]

    return jax.lax.fori_loop(0, steps, step, [jnp.zeros(p.size) for p in jax.tree.leaves(params)])


def square_products():
    """Square matrix products of about the same total work, and their flops."""
    product = jax.jit(jnp.matmul)
    squares = [jax.random.normal(KEY, (size, size)) for size in (512, 1024, 2048)]
    runs = [lambda a=a: [product(a, a) for _ in range((2048 // len(a)) ** 3)] for a in squares]
    return runs, 2 * 2048**3


def main():
    options = harness.start(__doc__)
    width = 500 if options.full else 100
    params, (products, product_flops) = init_resnet(jax.random.key(0), width), square_products()
    columns = (
        "k",
        "Factored, ms",
        "`dense=True`, ms",
        "Plain JAX, ms",
        "Best product, Gflop/s",
        "Share of that rate",
        "Difference",
    )
    table = harness.Table(options, "network_step", *columns)
    for k, steps, dense_steps in ((50, 100, 3), (500, 10, 1)):
        solver, dense = (
            rb.Kaczmarz(
                rb.sources.Jacobian(residual, params, draw_points, dense=form),
                block_size=k,
                burn_in=None,
            )
            for form in (False, True)
        )
        start, plain = solver.init(KEY), partial(materialised, params, k, dense_steps)
        runs = [partial(solver.run, start, steps), partial(dense.run, start, dense_steps), plain]
        times = harness.side_by_side(runs, 3 if k == 50 else 1)
        ours, peers = times[0] / steps, [seconds / dense_steps for seconds in times[1:]]
        again, *best = harness.side_by_side([runs[0], *products], 7 if options.full else 1)
        rate = product_flops / min(best)
        expected = jnp.concatenate(plain())
        x = jax.flatten_util.ravel_pytree(solver.run(start, dense_steps).x)[0]
        difference = float(jnp.linalg.norm(x - expected) / jnp.linalg.norm(expected))
        # For each square layer, four products with its weights and two symmetric Gram factors.
        # The first and last layers have one such factor each.
        flops = 3 * 4 * 2 * k * width**2 + (3 * 2 + 2) * k**2 * width + k**3 / 3
        cells = [f"{1e3 * peer:,.0f} ({peer / ours:.0f}×)" for peer in peers]
        table.add(k, 1e3 * ours, *cells, rate / 1e9, flops * steps / again / rate, difference)


if __name__ == "__main__":
    main()
