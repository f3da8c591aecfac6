"""Options, timing, separate processes and tables, shared by the benchmarks."""

import contextlib
import multiprocessing
import os
import re
import resource
import sys
import time
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import psutil

from examples import common

jax.config.update("jax_enable_x64", True)


def start(description, parts=(), **defaults):
    """Parse `--full`, `--only` among `parts`, and one option for each of `defaults`."""
    parser = common.parser(description)
    parser.add_argument("--full", action="store_true", help="the sizes that the docs report")
    if parts:
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    for name, value in defaults.items():
        kind = dict(action="store_true") if value is False else dict(type=type(value))
        parser.add_argument(f"--{name}", default=value, **kind)
    return common.start(parser)


def seeds(options):
    return range(3 if options.full else 1)


def clock(function):
    started = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - started


def steady(function, repeats=5):
    """The median time of a call, after one to warm up."""
    clock(function)
    return float(np.median([clock(function) for _ in range(repeats)]))


def take_turns(contenders, least, most=0, seconds=0):
    """By name, the results of calling each in turn, so that drift in the machine touches all alike.

    There are `least` rounds, and up to `most` while `seconds` last. Every other round runs
    backwards, so that no one always follows the same rival. One out of memory drops out.
    """
    results, started = {name: [] for name in contenders}, time.perf_counter()
    for turn in range(max(least, most)):
        if turn >= least and time.perf_counter() - started > seconds:
            break
        for name in list(results)[:: (-1) ** turn]:
            try:
                results[name].append(contenders[name]())
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                if "memory" not in repr(error).lower():
                    raise
                del results[name]
    return results


def side_by_side(functions, repeats=5):
    """`steady` for each function, in turns."""
    times = take_turns({i: partial(clock, f) for i, f in enumerate(functions)}, repeats + 1)
    return [float(np.median(times[i][1:])) for i in range(len(functions))]


def compile_time(function):
    """The seconds that a call spends tracing, lowering and compiling, by JAX's own reports."""
    spans = []

    def note(event, start, end, **_):
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(note)
    function()
    jax.monitoring.unregister_event_time_span_listener(note)
    total = covered = 0.0
    for start, end in sorted(spans):  # Traces nest, so overlaps count once.
        total, covered = total + max(0, end - max(start, covered)), max(covered, end)
    return total


def less_compiling(function):
    """A call's seconds without its compiling, the seconds of that, and its result."""
    results, started = [], time.perf_counter()
    compiling = compile_time(lambda: results.append(jax.block_until_ready(function())))
    return time.perf_counter() - started - compiling, compiling, results[0]


def limit_memory():
    """A contender that cannot fit should fail alone, and not take the machine with it."""
    resource.setrlimit(resource.RLIMIT_DATA, (psutil.virtual_memory().total * 2 // 3,) * 2)


def new_process():
    return multiprocessing.get_context("spawn").Pool(1)


@contextlib.contextmanager
def workers(options, keep_programs=True):
    """A process for each core, since these small steps gain little from a second thread."""
    context = multiprocessing.get_context("spawn")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ["JAX_ENABLE_X64"] = "1"
    if keep_programs:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(options.output / "compiled"))
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [None]
    free = context.SimpleQueue()
    for core in cores:
        free.put(core)
    # A worker's imports may start XLA's threads before it is pinned to its core.
    with mock.patch.dict(os.environ, PJRT_NPROC="1"):
        pool = context.Pool(len(cores), _pin, (free,))
    with pool:
        yield pool


def _pin(free):
    if (core := free.get()) is not None:
        os.sched_setaffinity(0, {core})


def peak_memory():
    """This process's peak resident memory, in GB."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux a child's `ru_maxrss` starts at its parent's.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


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
