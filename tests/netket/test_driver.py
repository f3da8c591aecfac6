"""`VMC_ReBlocK` stands in for `VMC_SR`, with its attributes and under its callbacks."""

from functools import cache

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest

from ngd_reblock.netket import VMC_ReBlocK
from tests.helpers import relative_error
from tests.states import (
    CHAIN,
    ISING,
    SGD,
    SPINS,
    WARNINGS,
    NnxModel,
    full_sum,
    movement,
    normalised,
    spins,
)

pytestmark = WARNINGS


def both_drivers(make=spins, **settings):
    settings = dict(diag_shift=0.01) | settings
    return [
        kind(ISING, SGD, variational_state=make()[1], **settings)
        for kind in (VMC_ReBlocK, nk.driver.VMC_SR)
    ]


def test_settings_are_read_and_set_as_in_vmc_sr():
    settings = dict(diag_shift=0.05, momentum=0.5, chunk_size_bwd=16, mode="complex")
    settings |= dict(use_ntk=True, on_the_fly=False, proj_reg=1.0)
    moves = []
    for driver in both_drivers(**settings):
        assert {name: getattr(driver, name) for name in settings} == settings
        assert driver.info is None
        driver.diag_shift, driver.momentum = 0.3, 0.8
        driver.chunk_size_bwd, driver.mode = None, None
        assert (driver.chunk_size_bwd, driver.mode) == (None, "real")
        first = movement(driver)
        driver._ham = nk.operator.Ising(SPINS, CHAIN, h=0.3)
        moves.append((first, movement(driver)))
        assert driver.info is not None
        with pytest.raises(ValueError, match="mode"):
            driver.mode = "imaginary"
        with pytest.raises(ValueError, match="chunk_size_bwd"):
            driver.chunk_size_bwd = 0
    assert relative_error(*moves) < 1e-9


def test_another_linear_solver_is_refused_by_name():
    with pytest.raises(TypeError, match="linear_solver.*VMC_SR"):
        both_drivers(linear_solver=nk.optimizer.solver.pinv_smooth)


def test_auto_chunk_size_tunes_the_driver():
    drivers = both_drivers(full_sum)
    moves = [movement(d, callback=nk.callbacks.AutoChunkSize(chunk_size_bwd=32)) for d in drivers]
    assert relative_error(*moves) < 1e-9
    assert drivers[0].preconditioner.chunk_size_bwd == 32


def test_the_driver_says_that_it_leaves_mutable_collections_alone():
    with pytest.warns(UserWarning, match="mutable"):
        VMC_ReBlocK(ISING, SGD, variational_state=normalised()[1])


def log_cosh(variables, x, **_):
    return jnp.log(jnp.cosh(x @ variables["params"]["w"]))


def from_a_function():
    sampler, variables = spins()[1].sampler, {"params": {"w": jnp.linspace(0, 0.3, 6)}}
    return ISING, nk.vqs.MCState(sampler, apply_fun=log_cosh, variables=variables, n_samples=48)


@cache
def one_full_sum_from_a_function():
    variables = from_a_function()[1].variables
    return ISING, nk.vqs.FullSumState(SPINS, apply_fun=log_cosh, variables=variables)


@pytest.mark.parametrize(("load", "alpha"), [(np.asarray, 11), (jnp.asarray, 13)])
def test_loaded_parameters_do_not_compile_the_second_step(load, alpha, caplog):
    H, state = spins(nk.models.RBM(alpha=alpha))  # A size that no other test has compiled.
    state.parameters = jax.tree.map(load, jax.device_get(state.parameters))
    driver = VMC_ReBlocK(H, SGD, variational_state=state)
    driver.run(1, show_progress=False)
    with jax.log_compiles():
        driver.run(1, show_progress=False)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    "make",
    [spins, lambda: spins(NnxModel()), from_a_function, one_full_sum_from_a_function],
    ids=["linen", "nnx", "function", "full sum"],
)
def test_an_equal_model_does_not_compile_the_step_again(make, caplog):
    first, second = (VMC_ReBlocK(ISING, SGD, variational_state=make()[1]) for _ in range(2))
    movement(first)
    second.state.expect(ISING)  # NetKet compiles its sampler again for each nnx model.
    with jax.log_compiles():
        second.compute_loss_and_update()
    assert "Compiling" not in caplog.text
