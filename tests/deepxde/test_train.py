import deepxde as dde
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ngd_reblock as rb
from ngd_reblock.deepxde import train
from tests.helpers import relative_error

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LINE, SQUARE = dde.geometry.Interval(0, 1), dde.geometry.Rectangle([0, 0], [1, 1])
XS = np.linspace(0, 1, 21)[:, None]


@pytest.fixture(autouse=True)
def seeded():
    dde.config.set_random_seed(0)


def is_on(x, on):
    return on


def compiled(data, widths=(1, 6, 1), net=None, **options):
    model = dde.Model(data, net or dde.nn.FNN(list(widths), "tanh", "Glorot normal"))
    model.compile("adam", lr=1e-3, verbose=0, **options)
    return model


def growth(x, y):
    return dde.grad.jacobian(y, x)[0] - y[0]


@pytest.mark.slow
def test_an_unknown_is_found_in_float32_mode_and_the_history_and_plots_work(tmp_path):
    def pde(x, y, unknowns):
        return dde.grad.jacobian(y, x, j=1)[0] + unknowns[0] * y[0]

    def exact(x):
        return (1 + x[:, :1]) * np.exp(-0.7 * x[:, 1:])

    with jax.enable_x64(False):
        region, rate = (
            dde.geometry.GeometryXTime(LINE, dde.geometry.TimeDomain(0, 1)),
            dde.Variable(1),
        )
        sensors = np.column_stack([XS[::5], np.ones(5)])
        conditions = [
            dde.icbc.IC(region, exact, is_on),
            dde.icbc.DirichletBC(region, exact, is_on),
            dde.icbc.PointSetBC(sensors, exact(sensors)),
        ]
        data = dde.data.TimePDE(region, pde, conditions, 30, 10, 10, solution=exact)
        options = dict(external_trainable_variables=rate, metrics=["l2 relative error"])
        model, points = compiled(data, (2, 10, 1), **options), data.train_x_all.copy()
        result = train(model, 150, progress=False)
        fresh = region.random_points(99)
        assert relative_error(model.predict(fresh), exact(fresh)) < 1e-3
        assert float(rate.value) == pytest.approx(0.7, rel=1e-3)
        assert (result.status, list(result.terms)) == (rb.Status.OK, ["bc0", "bc1", "bc2", "pde"])
        assert (model.losshistory.steps, model.train_state.best_step) == ([0, 100, 150], 150)
        assert model.losshistory.metrics_test[-1][0] < 1e-3
        assert np.array_equal(data.train_x_all, points)
        dde.saveplot(model.losshistory, model.train_state, isplot=False, output_dir=str(tmp_path))
        assert np.loadtxt(tmp_path / "loss.dat").shape == (3, 10)


@pytest.mark.slow
def test_every_condition_with_transforms_and_weights_gives_deepxdes_own_loss():
    def pde(x, y):
        return [dde.grad.hessian(y, x, component=1, i=0, j=1)[0], y[0] - x]

    def side(axis, level):
        return lambda x, on: on and np.isclose(x[axis], level)

    def flux(x, y, X):
        return jnp.sum(y * SQUARE.boundary_normal(X), 1, keepdims=True) - np.sin(X[:, :1])

    sensors, icbc = SQUARE.random_points(3), dde.icbc
    conditions = [
        icbc.DirichletBC(SQUARE, lambda x: 2, side(1, 0), component=1),
        icbc.PeriodicBC(SQUARE, 0, side(0, 0)),
        icbc.OperatorBC(SQUARE, flux, side(1, 1)),
        icbc.PointSetOperatorBC(sensors, sensors[:, :1], lambda x, y, _: x[:, :1] * y[:, 1:]),
        icbc.Interface2DBC(SQUARE, lambda x: x[:, 1:], side(0, 0), side(0, 1), "tangent"),
    ]
    edges = np.array([[x, y] for x in (0, 1) for y in (0.2, 0.7)] + [[0.3, 0], [0.3, 1], [0.6, 1]])
    net = dde.nn.FNN([4, 5, 2], "tanh", "Glorot normal")
    net.apply_feature_transform(lambda x: jnp.concatenate([x, x**2], -1))
    net.apply_output_transform(lambda x, y: x + 3 * y)
    data = dde.data.PDE(SQUARE, pde, conditions, anchors=edges)
    model = compiled(data, net=net, loss_weights=[1, 2, 3, 4, 5, 6, 7])
    with pytest.warns(RuntimeWarning, match="own points"):
        result = train(model, 3, progress=False)
    for position, field in ((0, "first"), (-1, "last")):
        ours = {name: 2 * getattr(term, field) for name, term in result.terms.items()}
        theirs = model.losshistory.loss_train[position]
        np.testing.assert_allclose(list(ours.values()), [*theirs[2:], sum(theirs[:2])], rtol=1e-4)


def test_flux_conditions_have_the_losses_that_their_formulas_give():
    def side(axis, level):
        return lambda x, on: on and np.isclose(x[axis], level)

    def as_pair(x, y, X):
        slope, _ = dde.grad.jacobian(y, x, i=0, j=1)
        return slope + y - X[:, :1]

    def as_array(x, y, _):
        return 2 * dde.grad.hessian(y, x, i=0, j=0) + dde.grad.jacobian(y, x, j=0)

    left, top = np.array([[0, 0.2], [0, 0.7]]), np.array([[0.3, 1], [0.6, 1]])
    conditions = [
        dde.icbc.NeumannBC(SQUARE, lambda x: x[:, 1:], side(0, 0)),
        dde.icbc.RobinBC(SQUARE, lambda x, y: np.cos(x[:, :1]) * y**2, side(1, 1)),
        dde.icbc.PeriodicBC(SQUARE, 0, side(0, 0), derivative_order=1),
        dde.icbc.OperatorBC(SQUARE, as_pair, side(1, 1)),
        dde.icbc.PointSetOperatorBC(left, left[:, 1:], as_array),
    ]
    data = dde.data.PDE(SQUARE, None, conditions, anchors=np.vstack([left, top]))
    model = compiled(data, (2, 3, 1))
    result = train(model, 2, progress=False, solution=None)

    def u(x):
        return model.net.apply(model.params[0], x[None])[0, 0]

    value, slope, curve = (jax.jit(jax.vmap(f)) for f in (u, jax.grad(u), jax.hessian(u)))
    residuals = [
        -slope(left)[:, 0] - left[:, 1],
        slope(top)[:, 1] - np.cos(top[:, 0]) * value(top) ** 2,
        slope(left)[:, 0] - slope(left + [1, 0])[:, 0],
        slope(top)[:, 1] + value(top) - top[:, 0],
        2 * curve(left)[:, 0, 0] + slope(left)[:, 0] - left[:, 1],
    ]
    expected = np.mean(np.square(residuals), axis=1)
    np.testing.assert_allclose([2 * t.last for t in result.terms.values()], expected, rtol=1e-4)
    np.testing.assert_allclose(model.losshistory.loss_train[-1], expected, rtol=1e-4)


@pytest.mark.slow
def test_unknowns_read_by_value_are_found_in_a_rod_with_a_flux_at_its_end():
    """u″ = −s with u(0) = 0 and u′(1) = q gives u = (q + s)x − sx²/2."""
    source, flux, unread = dde.Variable(1.0), dde.Variable(0.0), dde.Variable(1.0)
    exact = 3.5 * XS - 1.5 * XS**2
    conditions = [
        dde.icbc.DirichletBC(LINE, lambda x: 0, lambda x, on: on and x[0] < 0.5),
        dde.icbc.NeumannBC(LINE, lambda x: flux.value * x, lambda x, on: on and x[0] > 0.5),
        dde.icbc.PointSetBC(XS[4::5], exact[4::5]),
    ]

    def pde(x, y):
        return dde.grad.hessian(y, x)[0] + source.value

    data = dde.data.PDE(LINE, pde, conditions, 40, 2)
    model = compiled(data, (1, 10, 1), external_trainable_variables=[source, flux, unread])
    with pytest.warns(UserWarning, match=r"external_trainable_variables\[2\]"):
        result = train(model, 150, progress=False)
    np.testing.assert_allclose([source.value, flux.value], [3, 0.5], rtol=1e-3)
    assert relative_error(model.predict(XS), exact) < 1e-4 and result.error < 1e-4
    assert relative_error(jax.vmap(result.solution)(XS), exact) < 1e-5
    assert model.losshistory.loss_train[-1].max() < 1e-6


def ode(*conditions, pde=growth, **options):
    return dde.data.PDE(LINE, pde, list(conditions), 8, 2, **options)


def regularised():
    return dde.nn.FNN([1, 4, 1], "tanh", "Glorot normal", regularization=["l2", 0.1])


class Custom(dde.icbc.DirichletBC):
    def error(self, X, inputs, outputs, beg, end, aux_var=None):
        return outputs[beg:end] ** 2


REFUSED = {
    "take a Custom": lambda: compiled(ode(Custom(LINE, abs, is_on))),
    "OperatorBC can differentiate only": lambda: compiled(
        ode(dde.icbc.OperatorBC(LINE, lambda x, y, _: dde.grad.jacobian(2 * y, x), is_on))
    ),
    "RobinBC passes": lambda: compiled(ode(dde.icbc.RobinBC(LINE, lambda x, y: np.sin(y), is_on))),
    "not IDE": lambda: compiled(dde.data.IDE(LINE, growth, [], 3, num_domain=4, num_boundary=2)),
    "not Function": lambda: compiled(dde.data.Function(LINE, np.sin, 4, 4)),
    "auxiliary_var_function": lambda: compiled(ode(auxiliary_var_function=np.sin)),
    "regularization": lambda: compiled(ode(), net=regularised()),
    'loss="MSE"': lambda: compiled(ode(), loss=lambda zero, error: jnp.abs(error).mean()),
    "mix its points": lambda: compiled(ode(pde=lambda x, y: y[0] - y[0].mean())),
    "model.compile": lambda: dde.Model(ode(), regularised()),
    "has no points": lambda: compiled(ode(dde.icbc.DirichletBC(LINE, abs, lambda x, on: False))),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_rest_is_refused_by_name(name):
    model = REFUSED[name]()
    with pytest.raises((NotImplementedError, ValueError), match=name):
        train(model)


def test_another_backend_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(dde.backend, "backend_name", "pytorch")
    with pytest.raises(NotImplementedError, match="pytorch.*DDE_BACKEND=jax"):
        train(None)


def test_an_interrupted_model_is_left_trained_and_another_condition_is_told(tmp_path):
    def model_from(first):
        start = dde.icbc.DirichletBC(LINE, lambda x: first, lambda x, on: on and x[0] < 0.5)
        return compiled(dde.data.PDE(LINE, growth, start, 30, 2))

    def press(step, *_):
        if step == 90:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(model := model_from(1.0), 200, callback=press, checkpoint=tmp_path, progress=False)
    assert relative_error(model.predict(XS), np.exp(XS)) < 1e-3
    assert model.losshistory.steps == [0, 90]
    with pytest.raises(rb.checkpoint.CheckpointError, match="another problem"):
        train(model_from(1.01), 200, checkpoint=tmp_path, progress=False)
