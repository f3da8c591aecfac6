"""A long VMC run that survives being killed: start it again with --resume."""

import ngd_reblock as rb
from examples import common
from examples.vmc.heisenberg import MLP, chain
from ngd_reblock.netket import Checkpoint, VMC_ReBlocK, restore

if __name__ == "__main__":
    options = common.start(common.resumable_parser(__doc__, steps=2000))
    folder = options.output / "vmc_checkpoints"
    H, state = chain(32, MLP(128), 1024, options.seed)
    driver = VMC_ReBlocK(H, variational_state=state)
    if options.resume and rb.checkpoint.latest_step(folder) is not None:
        restore(folder, driver)

    driver.run(options.steps - driver.step_count, callback=Checkpoint(folder, every=options.every))
    print(f"Saved step {driver.step_count}, energy {driver.energy}")
