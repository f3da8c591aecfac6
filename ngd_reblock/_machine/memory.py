"""How much memory a device has, and the refusal of work that needs more."""

import socket
import zlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils

from ngd_reblock._machine import containers

_SMALL_ACCELERATOR = 16 * 2**30  # For one whose allocator reports no limit.
_SHARES = 16  # Few, so that small arrays do not change the plan of a run that is resumed.
_agreed: list[int] = []


def device_memory() -> int:
    """Bytes on one device that a solve may count on."""
    return _agreed[0] if _agreed else _own_memory()


def fits(what: str, size: float, mend: str) -> None:
    if size > (limit := device_memory()):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, and a device has {limit / 1e9:,.1f} GB. {mend}"
        )


def agree() -> None:
    """Give every process the smallest memory, and so the same plan.

    It waits for all of them, so it is only for work on a mesh that all of them share.
    """
    if _agreed:
        return
    host = zlib.crc32(socket.gethostname().encode()) >> 1
    own = np.array([_own_memory() >> 20, host], np.int32)
    # Plans are made while tracing. A new thread is outside the trace, and outside any mesh.
    with ThreadPoolExecutor(1) as outside:
        megabytes, hosts = outside.submit(multihost_utils.process_allgather, own).result().T
    if _is_the_hosts():
        megabytes = megabytes // np.sum(hosts == hosts[:, None], axis=1)
    _agreed.append(int(megabytes.min()) << 20)


def _is_the_hosts() -> bool:
    return jax.local_devices()[0].device_kind == "cpu"


def _own_memory() -> int:
    if _is_the_hosts():
        return _host_memory() // jax.local_device_count()
    return min(free_memory(device.memory_stats() or {}) for device in jax.local_devices())


def free_memory(statistics: Mapping[str, int]) -> int:
    """An accelerator's limit, less what is in use, counted in whole shares of it."""
    limit = statistics.get("bytes_limit") or _SMALL_ACCELERATOR
    share = limit // _SHARES
    return limit - share * round(statistics.get("bytes_in_use", 0) / share)


@cache
def _host_memory() -> int:
    return int(min(psutil.virtual_memory().total, containers.memory_limit()))
