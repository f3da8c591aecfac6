import equinox as eqx
import jax
import jax.numpy as jnp
import jinns
import pytest

import ngd_reblock as rb
from tests.helpers import relative_error

KEY = jax.random.key(0)


def network(inputs, kind):
    layers = ((eqx.nn.Linear, inputs, 10), (jnp.tanh,), (eqx.nn.Linear, 10, 1))
    return jinns.nn.PINN_MLP.create(key=KEY, eqx_list=layers, eq_type=kind)


class Decay(jinns.loss.ODE):
    def equation(self, t, u, params):
        return jax.jvp(lambda t: u(t, params), (t,), (jnp.ones_like(t),))[1] + (
            params.eq_params.nu * u(t, params)
        )


def test_jinns_solve_drives_the_transform():
    u, weights = network(1, "ODE")
    params = jinns.parameters.Params(nn_params=weights, eq_params={"nu": jnp.array(2.0)})
    loss = jinns.loss.LossODE(
        u=u,
        dynamic_loss=Decay(),
        initial_condition=(0.0, 1.0),
        loss_weights=jinns.loss.LossWeightsODE(dyn_loss=1.0, initial_condition=3.0),
        params=params,
    )
    found = jinns.solve(
        n_iter=200,
        init_params=params,
        data=jinns.data.DataGeneratorODE(key=KEY, nt=300, tmin=0, tmax=1, temporal_batch_size=30),
        loss=loss,
        optimizer=rb.reblock(),
        extra_optax_args_and_kwargs=rb.jinns_hook(),
        verbose=False,
    )[0]
    times = jnp.linspace(0, 1, 20)[:, None]
    assert relative_error(jax.vmap(u, (0, None))(times, found), jnp.exp(-2 * times)) < 1e-6
    assert found.eq_params.nu == 2


@pytest.mark.slow
def test_the_residuals_add_up_to_the_loss_of_a_pde_with_observations():
    u, weights = network(2, "PDENonStatio")
    params = jinns.parameters.Params(nn_params=weights, eq_params={"nu": jnp.array(0.1)})
    loss = jinns.loss.LossPDENonStatio(
        u=u,
        dynamic_loss=jinns.loss.BurgersEquation(Tmax=1),
        boundary_condition=jinns.loss.Dirichlet(),
        initial_condition_fun=jnp.sin,
        loss_weights=jinns.loss.LossWeightsPDENonStatio(
            dyn_loss=2.0, boundary_loss=3.0, initial_condition=5.0, observations=7.0
        ),
        params=params,
    )
    inside, border, first, seen = (
        jax.random.uniform(KEY, shape) for shape in [(9, 2), (4, 2, 2), (5, 1), (6, 2)]
    )
    batch = jinns.data.PDENonStatioBatch(
        domain_batch=inside,
        border_batch=border,
        initial_batch=first,
        obs_batch_dict=({"pinn_in": seen, "val": seen[:, :1], "eq_params": None},),
    )
    extra = {name: get(loss, params, batch) for name, get in rb.jinns_hook().items()}
    tx = rb.reblock(1.0, damping=1.0)
    state = jax.jit(lambda: tx.update(None, tx.init(params), params, **extra)[1])()
    assert 2 * state.loss == pytest.approx(float(loss.evaluate(params, batch)[0]), rel=1e-12)
