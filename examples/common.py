"""Command-line options and plot files, shared by the examples and benchmarks."""

import argparse
import os
from pathlib import Path

import jax

os.environ.setdefault("MPLBACKEND", "Agg")  # Plots go to files.


def parser(description, *, steps=None):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    if steps is not None:
        result.add_argument("--steps", type=int, default=steps)
        result.add_argument("--seed", type=int, default=0)
    return result


def resumable_parser(description, *, steps, every=50):
    result = parser(description, steps=steps)
    result.add_argument("--every", type=int, default=every, help="steps between checkpoints")
    result.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    return result


def start(parser):
    options = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}")
    return options


def save_figure(figure, options, name):
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / f"{name}.png"
    figure.savefig(path, dpi=110, bbox_inches="tight")
    print(f"Saved {path}")
