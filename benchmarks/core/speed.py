"""The speed of the least-squares core and of its k-DPP sampler."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import blas, lapack

import ngd_reblock as rb
from benchmarks import harness
from benchmarks.paper.problems import matrix_problem

KEY = jax.random.key(0)


def numpy_reblock(A, b, k, steps):
    """BLAS and LAPACK called directly, with no checks and no needless copies."""
    generator, shift = np.random.default_rng(0), 1e-3 * k * np.eye(k, order="F")
    x, total = np.zeros(A.shape[1]), np.zeros(A.shape[1])
    for step in range(steps):
        rows = generator.choice(len(A), k, replace=False, shuffle=False)
        block = A.take(rows, axis=0)
        gram = blas.dsyrk(1.0, block.T, beta=1.0, c=shift, trans=1)
        _, dual, _ = lapack.dposv(
            gram, b.take(rows) - block @ x, overwrite_a=True, overwrite_b=True
        )
        x += dual @ block
        if step >= steps // 2:
            total += x
    return total / (steps - steps // 2)


def loop(options):
    A, b, exact = matrix_problem("Chebyshev", 100_000, 0)
    steps = 20_000 if options.full else 2000
    on_device = jax.device_put((A, b))
    contenders = {
        "NumPy and SciPy": partial(numpy_reblock, A, b, 30, steps),
        "rb.lstsq": lambda: rb.lstsq(*on_device, key=KEY, block_size=30, steps=steps).x,
    }
    table = harness.Table(options, "core_loop", "Loop", "Iterations a second", "Ratio", "Error")
    times = harness.side_by_side(contenders.values(), 7)
    for (name, solve), seconds in zip(contenders.items(), times):
        error = float(np.linalg.norm(solve() - exact) / np.linalg.norm(exact))
        table.add(name, f"{steps / seconds:,.0f}", times[0] / seconds, error)


def kdpp(options):
    from dppy.finite_dpps import FiniteDPP

    table = harness.Table(options, "core_kdpp", "m", "Ours, ms a draw", "DPPy, ms a draw", "Ratio")
    for rows in (2000, 100_000) if options.full else (300,):
        A, b, _ = matrix_problem("Chebyshev", rows, 0)
        source = rb.sources.matrix(A, b)
        sampler = rb.samplers.KDPP().prepare(source, 30, 1e-3)
        draw = jax.jit(jax.vmap(lambda s, key: s.draw(key, None, 30), (None, 0)))
        ours = harness.steady(partial(draw, sampler, jax.random.split(KEY, 64))) / 64
        if rows > 5000:
            table.add(rows, 1e3 * ours, "needs an m×m matrix", "")
            continue
        # DPPy keeps its eigendecomposition and polynomials after the warm-up draw.
        peer = FiniteDPP("likelihood", L=A @ A.T + 0.03 * np.eye(rows))
        theirs = harness.steady(partial(peer.sample_exact_k_dpp, size=30), 21)
        table.add(rows, 1e3 * ours, 1e3 * theirs, theirs / ours)


def generated_row(columns, dtype, index):
    row = jax.random.uniform(jax.random.fold_in(KEY, index), (columns,), dtype, -1, 1)
    return row, row.sum()


def rows(options):
    table = harness.Table(options, "core_rows", "m", "µs a step")
    sizes = (10**5, 10**7, 10**9)
    sources = [rb.sources.Generated(partial(generated_row, 100, jnp.float64), m) for m in sizes]
    solves = [partial(rb.solve, source, key=KEY, block_size=30, steps=4096) for source in sources]
    for size, seconds in zip(sizes, harness.side_by_side(solves)):
        table.add(f"{size:.0e}", 1e6 * seconds / 4096)


def canonical_steps(columns, k, steps):
    source = rb.sources.Generated(partial(generated_row, columns, jnp.float32), 10**9)
    solver = rb.Kaczmarz(source, block_size=k, burn_in=None)
    state = jax.block_until_ready(solver.run(solver.init(KEY), 0))
    ends = []
    seconds = harness.clock(lambda: ends.append(solver.run(state, steps)) or ends)
    # The solution is all ones, and each step should remove k/n of the squared error.
    return seconds / steps, float(1 - np.mean((np.float64(ends[0].x) - 1) ** 2))


def canonical(options):
    columns, k = (10**6, 1000) if options.full else (10**4, 100)
    with harness.new_process() as process:
        seconds, removed = process.apply(canonical_steps, (columns, k, 3))
        memory = process.apply(harness.peak_memory)
    heads = ("n", "k", "Seconds a step", "Peak GB", "Squared error removed in 3 steps", "3k/n")
    harness.Table(options, "core_canonical", *heads).add(
        columns, k, seconds, memory, removed, 3 * k / columns
    )


if __name__ == "__main__":
    parts = {"loop": loop, "kdpp": kdpp, "rows": rows, "canonical": canonical}
    options = harness.start(__doc__, parts)
    for name in options.only:
        parts[name](options)
