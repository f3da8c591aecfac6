"""Ctrl-C and SIGTERM during a run: the work is saved first, and then the signal takes its course.

A signal normally interrupts the step at once. It waits for the end of the step if the program has a
handler of its own, which may let the run go on, or if several processes have to save together.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

_ENDS_THE_RUN = (signal.SIG_DFL, signal.default_int_handler)


class Signals:
    def __init__(self, has_checkpoint: bool) -> None:
        self._is_alone = jax.process_count() == 1
        self._must_agree = has_checkpoint and not self._is_alone
        self._previous: dict[int, Any] = {}
        self._pending, self._is_held = 0, False

    @contextmanager
    def caught(self) -> Iterator[None]:
        number: int
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and (self._is_alone or self._must_agree):
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._handle)
        try:
            yield
        except KeyboardInterrupt:
            if self._previous.get(self._pending) is signal.default_int_handler:
                self._pending = 0  # This exception is all that the handler would do.
            raise
        finally:
            for number, handler in self._previous.items():
                signal.signal(number, handler)
            self._previous = {}
            if self._pending:
                self.deliver()

    @contextmanager
    def held(self) -> Iterator[None]:
        """For work that a signal must not cut short."""
        self._is_held = True
        try:
            yield
        finally:
            self._is_held = False

    def is_pending(self) -> bool:
        if self._must_agree:
            self._pending = int(multihost_utils.process_allgather(np.int32(self._pending)).max())
        return bool(self._pending)

    def deliver(self) -> None:
        """Give the signal to the handler that was there before the run."""
        number, self._pending = self._pending, 0
        if number in self._previous:
            signal.signal(number, self._previous[number])
        signal.raise_signal(number)
        if number in self._previous:
            self._previous[number] = signal.signal(number, self._handle)

    def _handle(self, number: int, frame: Any) -> None:
        is_second_ctrl_c = self._pending == number == signal.SIGINT
        self._pending = number
        may_stop_now = self._is_alone and self._previous.get(number) in _ENDS_THE_RUN
        if is_second_ctrl_c or (may_stop_now and not self._is_held):
            raise KeyboardInterrupt  # For SIGTERM too, so that NetKet's loggers flush.
