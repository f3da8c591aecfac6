"""Options, timing, separate processes and tables, shared by the benchmarks."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

from examples import common

jax.config.update("jax_enable_x64", True)


def start(description, parts=(), **defaults):
    """Parse `--full`, `--only` among `parts`, and one option for each of `defaults`."""
    parser = common.parser(description)
    parser.add_argument("--full", action="store_true", help="the sizes that the docs report")
    if parts:
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    for name, value in defaults.items():
        parser.add_argument(f"--{name}", type=type(value), default=value)
    return common.start(parser)


def clock(function):
    started = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - started


def steady(function, repeats=5):
    """The median time of a call, after one to warm up."""
    clock(function)
    return float(np.median([clock(function) for _ in range(repeats)]))


def side_by_side(functions, repeats=5):
    """`steady` for each function, taking turns so that drift in the machine touches all alike."""
    times = [[clock(function) for function in functions] for _ in range(repeats + 1)]
    return np.median(times[1:], axis=0).tolist()


def new_process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def peak_memory():
    """This process's peak resident memory, in GB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


class Table:
    """A Markdown table that is printed and saved row by row."""

    def __init__(self, options, name, *columns):
        options.output.mkdir(parents=True, exist_ok=True)
        self.path = options.output / f"{name}.md"
        self.path.write_text("")
        print(f"\n{name}")
        self.add(*columns)
        self.add(*["---"] * len(columns))

    def add(self, *cells):
        texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
        line = f"| {' | '.join(texts)} |"
        print(line, flush=True)
        with self.path.open("a") as file:
            print(line, file=file)
