"""Interrupted runs lose nothing, and the signal then does what it would have done."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ngd_reblock._run.loop import Job, Loop
from ngd_reblock._run.probe import Probe
from ngd_reblock._storage import format as storage
from tests.machine.test_devices import free_port
from tests.processes import start


class Counting(Job):
    handed = None

    def contents(self, state):
        return {"count": state}

    def restored(self, contents):
        return contents["count"]

    def probe(self, contents):
        return Probe(np.zeros((1, 2)), np.zeros(1))

    def hand_back(self, state):
        self.handed = state


def count(job, folder, number=None, at=3, save_every=100):
    """Ten steps, with a signal in the middle of the one after `at`."""
    loop = Loop(job, 0, folder, save_every)
    with loop.running(10, progress=False):
        while loop.step < 10:
            if loop.step == at and number:
                signal.raise_signal(number)
            loop.commit(loop.state + 1)
    return loop.state


@pytest.fixture(autouse=True)
def usual_handlers():
    old = signal.signal(signal.SIGINT, signal.default_int_handler), signal.getsignal(signal.SIGTERM)
    yield
    assert signal.signal(signal.SIGINT, old[0]) is signal.default_int_handler
    signal.signal(signal.SIGTERM, old[1])


def test_ctrl_c_stops_at_once_with_the_last_whole_step_saved(tmp_path):
    with pytest.raises(KeyboardInterrupt) as raised:
        count(job := Counting(), tmp_path, signal.SIGINT)
    assert storage.latest_step(tmp_path) == job.handed == 3
    assert raised.value.__context__ is None
    assert count(Counting(), tmp_path) == 10


def test_a_handler_of_the_programs_own_runs_after_the_save_and_may_let_the_run_go_on(tmp_path):
    job, seen = Counting(), []
    own = lambda *_: seen.append((storage.latest_step(tmp_path), job.handed))  # noqa: E731
    signal.signal(signal.SIGTERM, own)
    assert count(job, tmp_path, signal.SIGTERM) == 10
    assert seen == [(4, 4)] and signal.getsignal(signal.SIGTERM) is own


def test_a_signal_during_a_save_waits_for_it(tmp_path, monkeypatch):
    def interrupted(*arguments, write=storage.write):
        signal.raise_signal(signal.SIGINT)
        write(*arguments)

    monkeypatch.setattr(storage, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        count(Counting(), tmp_path, save_every=2)
    assert storage.latest_step(tmp_path) == 2


def test_an_ignored_signal_stays_ignored_and_any_thread_can_run(tmp_path):
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    assert count(Counting(), None, signal.SIGTERM) == 10
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(count, Counting(), tmp_path).result() == 10


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_sigterm_to_one_process_ends_all_after_a_save(processes, tmp_path):
    code = f"""
import signal, sys, jax
rank = int(sys.argv[1])
if {processes} > 1:
    jax.distributed.initialize("127.0.0.1:{free_port()}", {processes}, rank)
from tests.run.test_signals import Counting, count
count(Counting(), {str(tmp_path)!r}, signal.SIGTERM if rank == {processes - 1} else None)
"""
    running = [start(1, "-c", code, rank) for rank in range(processes)]
    assert [process.wait(200) for process in running] == [-signal.SIGTERM] * processes
    assert storage.latest_step(tmp_path) == (3 if processes == 1 else 4)
