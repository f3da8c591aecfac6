import json
import socket

import numpy as np
import pytest

import ngd_reblock.netket as rbn
from tests import sharded_work
from tests.helpers import flat, relative_error
from tests.processes import finish, start


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.cluster
def test_four_devices_and_two_processes_give_one_devices_results_and_checkpoints(tmp_path):
    expected = sharded_work.results()
    driver = sharded_work.driver()
    driver.run(2, show_progress=False)
    for name in ("devices", "processes"):
        rbn.save(tmp_path / name / "single", driver)
    expected["restored"] = flat((driver.state.parameters, driver.preconditioner.warm_start))

    work, port = ("-m", "tests.sharded_work"), free_port()
    finish([start(4, *work, tmp_path / "devices")])
    finish([start(1, *work, tmp_path / "processes", port, rank) for rank in range(2)])
    for name in ("devices", "processes"):
        found = np.load(tmp_path / name / "results.npz")
        errors = {key: relative_error(found[key], value) for key, value in expected.items()}
        assert max(errors.values()) < 1e-8, errors
        rbn.restore(tmp_path / name / "many", driver)
        assert driver.step_count == 4
        assert np.array_equal(
            flat((driver.state.parameters, driver.preconditioner.warm_start)), found["saved"]
        )


def test_a_function_on_each_device_may_close_over_any_array():
    finish([start(4, "-m", "tests.machine.closure_work")])


@pytest.mark.slow
def test_the_work_and_the_jacobian_divide_among_devices():
    code = """
import json
from benchmarks.devices import figures
cases = [dict(block_size=1024), dict(block_size=128, passes=8), dict(block_size=1024, dense=True)]
print(json.dumps([[figures(count, 1024, 64, **case) for count in (1, 4)] for case in cases]))
"""
    (output,) = finish([start(4, "-c", code)])
    cases = json.loads(output)
    for one, four in cases:
        assert 0.2 < four["flops"] / one["flops"] < 0.4
        assert one["communicated"] == 0 < four["communicated"]
    jacobian_bytes = 8 * 1024 * 6336
    assert cases[2][1]["largest"] <= jacobian_bytes / 3 < cases[2][0]["largest"]


pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:netket")
