"""`python -m ngd_reblock.check` on the headline cases. It takes about ten minutes on two cores.

Paste its tables into a bug report, or to tell us how a GPU does.
"""

import sys

import jax

from benchmarks import harness
from benchmarks.vmc import cases, large
from examples import common
from examples.vmc.networks import ResNet, Transformer
from ngd_reblock.netket import _comparison as comparison

SECONDS_OF_TIMING = 60


def lattice(model, *peers):
    return lambda name: large.make_driver(name, model, 1024, momentum=None), peers


def chain(case, *peers):
    return lambda name: cases.make_driver(name, cases.CASES[case], momentum=None), peers


def headline_cases():
    """On a CPU, NetKet's fastest mode is known. Elsewhere, both of its kernels race."""
    on_cpu = jax.default_backend() == "cpu"
    both = (large.FLY, large.KERNEL)
    chained = (cases.CHUNKED, cases.KERNEL)
    return {
        "Dense network, 2,048 samples": chain("mlp32", *(chained[:1] if on_cpu else chained)),
        "Transformer, 1,024 samples": lattice(Transformer(), *(both[:1] if on_cpu else both)),
        "ResNet, 1,024 samples": lattice(ResNet(), *((large.ONE_BY_ONE,) if on_cpu else both)),
    }


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="one tiny case, to try the command")
    options = common.start(parser)
    machine = comparison.machine()
    harness.Table(options, "report_machine", *machine).add(*machine.values())

    chosen = {"Dense network": chain("quick", cases.KERNEL)} if options.quick else headline_cases()
    table, all_agree = harness.Table(options, "report_speed", *comparison.COLUMNS), True
    for label, (make, names) in chosen.items():
        peers = {name: make(name) for name in names}
        found = comparison.compare(make(large.DRIVER), peers, SECONDS_OF_TIMING)
        table.add(label, *found.cells())
        all_agree &= bool(found.seconds)
    if not all_agree:
        sys.exit(comparison.DISAGREES)


if __name__ == "__main__":
    main()
