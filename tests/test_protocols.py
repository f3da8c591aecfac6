"""Each public protocol, with classes as a user might write them: plain, and no pytrees."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ngd_reblock as rb
from tests.helpers import normal, relative_error

A, B = normal(0, 12, 3), normal(1, 12)
RUN = dict(key=jax.random.key(0), block_size=4, steps=20)


class Products:
    def gram(self):
        return self.rows @ self.rows.T

    def matvec(self, x):
        return self.rows @ x

    def rmatvec(self, y):
        return self.rows.T @ y

    def to_dense(self):
        return self.rows


class PlainBlock(Products):
    def __init__(self, rows, residual):
        self.rows, self.residual = rows, residual


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class PytreeBlock(Products):
    rows: Any
    residual: Any


class TupleOfFunctions(NamedTuple):
    residual: Any
    gram: Any
    matvec: Any
    rmatvec: Any
    to_dense: Any

    @classmethod
    def of(cls, rows, residual):
        block = PlainBlock(rows, residual)
        return cls(residual, block.gram, block.matvec, block.rmatvec, block.to_dense)


BLOCKS = {"plain": PlainBlock, "pytree": PytreeBlock, "functions": TupleOfFunctions.of}


class Source:
    size = 12

    def __init__(self, block=lambda *pair: pair, on_host=False):
        self.block, self.on_host, self.rhs = block, on_host, B

    def rows(self, index):
        return self.block(A[index], self.rhs[index])


@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize(
    ("on_host", "options"),
    [
        (False, {}),
        (False, dict(method="rbk")),
        (False, dict(method="sgd", step_size=0.1)),
        (False, dict(sampler="kdpp")),
        (False, dict(sampler="pooled_kdpp")),
        (True, {}),
        (True, dict(sampler="pooled_kdpp")),
    ],
    ids=str,
)
def test_a_users_block_gives_the_answer_of_its_matrix(block, on_host, options):
    found = rb.solve(Source(BLOCKS[block], on_host), **RUN, **options)
    assert relative_error(found.x, rb.lstsq(A, B, **RUN, **options).x) < 1e-10


@pytest.mark.parametrize("on_host", [False, True])
def test_a_users_block_serves_single_steps_and_is_never_stale(on_host):
    source = Source(PlainBlock, on_host)
    solver = rb.Kaczmarz(source, block_size=4, reg=1e-12)
    for x in (np.ones(3), np.arange(3.0)):
        source.rhs = A @ x
        np.testing.assert_allclose(solver.step(solver.init(RUN["key"]))[0].x, x, atol=1e-8)


def test_a_users_block_works_under_jit_and_over_a_pytree_of_unknowns():
    class Split(PlainBlock):
        def matvec(self, x):
            return self.rows @ jnp.concatenate([x["a"], x["b"]])

        def rmatvec(self, y):
            return dict(zip("ab", jnp.split(self.rows.T @ y, [1])))

    found = jax.jit(lambda: rb.solve(Source(Split), **RUN).x)()
    assert relative_error(found, rb.lstsq(A, B, **RUN).x) < 1e-10


def test_a_users_continuous_source_draws_its_own_points():
    class Parabola:
        size = None

        def draw(self, key, count):
            return jax.random.uniform(key, (count,), minval=-1)

        def rows(self, points):
            return PlainBlock(points[:, None] ** jnp.arange(3), 1 - 2 * points**2)

    found = rb.solve(Parabola(), **RUN | dict(steps=200))
    np.testing.assert_allclose(found.x, [1, 0, -2], atol=1e-8)


@pytest.mark.parametrize("on_host", [False, True])
def test_a_users_sampler_is_prepared_once_and_chooses_the_rows(on_host):
    prepared = []

    class FirstRows:
        def draw(self, key, source, count):
            return jax.random.permutation(key, count)

    class Sampler:
        def prepare(self, source, count, reg):
            prepared.append((source.size, count, float(reg)))
            return FirstRows()

    found = rb.solve(Source(on_host=on_host), sampler=Sampler(), reg=1e-9, **RUN)
    assert prepared == [(12, 4, 1e-9)]
    np.testing.assert_allclose(found.x, np.linalg.lstsq(A[:4], B[:4])[0], rtol=1e-5)
