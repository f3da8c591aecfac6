"""`python -m ngd_reblock.check` on the headline cases. It takes about ten minutes on two cores.

Paste its tables into a bug report, or to tell us how a GPU does.
"""

import sys
from dataclasses import replace

from benchmarks import harness
from benchmarks.vmc import cases, large
from examples import common
from examples.vmc.networks import ResNet, Transformer
from ngd_reblock.netket import _comparison as comparison

SECONDS_OF_TIMING = 60
NETWORKS = ("dense", "transformer", "resnet")


def lattice(model, samples, *peers):
    return lambda name: large.make_driver(name, model, samples, momentum=None), peers


def chain(case, *peers):
    return lambda name: cases.make_driver(name, case, momentum=None), peers


def headline_cases(samples):
    """On a CPU, NetKet's fastest mode is known. Elsewhere, both of its kernels race."""
    dense = replace(cases.CASES["mlp32"], samples=2 * samples)
    if cases.on_cpu():
        peers = [(cases.CHUNKED,), (large.FLY,), (large.ONE_BY_ONE,)]
    else:
        peers = [(cases.CHUNKED, cases.KERNEL), *[(large.FLY, large.KERNEL)] * 2]
    return {
        "dense": (f"Dense network, {2 * samples:,} samples", *chain(dense, *peers[0])),
        "transformer": (
            f"Transformer, {samples:,} samples",
            *lattice(Transformer(), samples, *peers[1]),
        ),
        "resnet": (f"ResNet, {samples:,} samples", *lattice(ResNet(), samples, *peers[2])),
    }


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="one tiny case, to try the command")
    parser.add_argument("--samples", type=int, default=1024, help="doubled for the dense network")
    parser.add_argument("--only", nargs="+", choices=NETWORKS, default=NETWORKS)
    options = common.start(parser)
    machine = comparison.machine()
    harness.Table(options, "report_machine", *machine).add(*machine.values())

    chosen = [headline_cases(options.samples)[name] for name in options.only]
    if options.quick:
        chosen = [("Dense network", *chain(cases.CASES["quick"], cases.KERNEL))]
    table, all_agree = harness.Table(options, "report_speed", *comparison.COLUMNS), True
    for label, make, names in chosen:
        peers = {name: make(name) for name in names}
        found = comparison.compare(make(large.DRIVER), peers, SECONDS_OF_TIMING)
        table.add(label, *found.cells())
        all_agree &= bool(found.seconds)
    if not all_agree:
        sys.exit(comparison.DISAGREES)


if __name__ == "__main__":
    main()
