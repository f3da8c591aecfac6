"""Compile a small case of every route for an H100, and fail if its launches have grown.

`launches.json` has the counts that were last accepted, and `--accept` writes it anew. With
`JAX_NUM_CPU_DEVICES=4` the cases for four cards are compiled.
"""

import argparse
import json
import os
import sys
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"

import jax

from benchmarks.gpu import card
from benchmarks.gpu.programs import Lattice, fit_step
from examples.vmc.networks import ResNet, Transformer

ACCEPTED = Path(__file__).with_name("launches.json")
MOST_GROWTH = 1.25


def programs():
    transformer, resnet = Lattice(Transformer(4, 2, 24, 2), 64), Lattice(ResNet(4, 1, 24), 64)
    found = {
        "sampling": resnet.sampling(is_ours=True),
        "local energies": resnet.local_energies(is_ours=True),
        "folded, rounded": transformer.solve(route="folded", rows="rounded"),
        "one_block": fit_step([2, 16, 1], 64, route="one_block"),
    }
    if jax.device_count() > 1:
        return {f"{name}, {jax.device_count()} cards": x for name, x in found.items()}
    return found | {
        "folded, layers": resnet.solve(route="folded", rows="layers"),
        # Its check of rounded rows uses the recomputed ones.
        "rb.sr, rounded and recomputed": resnet.sr(route="folded", rows="rounded"),
        "blocks": resnet.solve(block_size=16),
        "parameters": fit_step([2, 16, 1], 64, route="parameters"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accept", action="store_true", help="save these counts")
    is_accepting = parser.parse_args().accept
    accepted, found = json.loads(ACCEPTED.read_text()), {}
    with card.planning():
        for name, program in programs().items():
            counted = program.count()
            found[name] = dict(all=counted.launches, iteration=counted.launches_in_an_iteration)
            print(f"{name}: {found[name]}, and {accepted.get(name)} are accepted", flush=True)
    if is_accepting:
        ACCEPTED.write_text(json.dumps(json.loads(ACCEPTED.read_text()) | found, indent=2) + "\n")
    elif grown := too_many(found, accepted):
        sys.exit(f"Launches grew by a quarter or more in {grown}. If that is meant, use --accept.")


def too_many(found, accepted):
    return [
        name
        for name, counts in found.items()
        if any(n and n >= MOST_GROWTH * accepted[name][kind] for kind, n in counts.items())
    ]


if __name__ == "__main__":
    main()
