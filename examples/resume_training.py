"""A long PINN run that survives being killed: start it again with --resume."""

import jax

import ngd_reblock as rb
from examples import common
from examples.pinn.burgers import problem
from examples.pinn.training import make_step

if __name__ == "__main__":
    options = common.start(common.resumable_parser(__doc__, steps=5000))
    folder = options.output / "training_checkpoints"
    params, tx = problem.init(jax.random.key(options.seed)), rb.reblock()
    run = (params, tx.init(params))
    if options.resume and rb.checkpoint.latest_step(folder) is not None:
        run = rb.checkpoint.restore(folder, run)

    step, error = make_step(problem, tx, jax.random.key(1)), problem.error_function()
    for done in range(int(run[1].count) + 1, options.steps + 1):
        run = step(*run, done)
        if done % options.every == 0 or done == options.steps:
            rb.checkpoint.save(folder, run, step=done)
            print(f"Saved step {done}, relative L2 error {error(run[0]):.2e}")
