"""One step of a fit as one compiled program: draw a batch with hard points, and update.

Tracing the step takes seconds. So the program is keyed on the user's functions traced at one point,
and a second fit of the same problem neither traces the step nor compiles it.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax

from ngd_reblock._machine.compiling import Frozen, can_freeze, shared_jit, sized_jit, spec_of
from ngd_reblock._pinn import pools
from ngd_reblock._pinn.step.points import weighted_resample
from ngd_reblock._pinn.step.state import ReBlocKState
from ngd_reblock._pinn.step.transform import reblock
from ngd_reblock._tracing.columns import Columns
from ngd_reblock._trees import Tree


class Functions(NamedTuple):
    """All of the user's code that a step runs."""

    residuals: Any  # `f(params, point)`, or a dict of them.
    point_weights: Any  # `f(params, points)`, a dict of them, or None.
    draw: Any
    schedules: dict[str, Callable]


def compiled_step(
    functions: Functions,
    settings: dict[str, Any],
    hard_terms: Any,
    columns: Columns,
    params_of: Callable[[list], Tree],
    example: tuple[list, ReBlocKState, Tree, jax.Array],
) -> Callable[..., tuple[list, ReBlocKState, Tree]]:
    """`step(arrays, state, batch, key, pool)`, for arguments like those in `example`."""
    arrays, state, batch, key = example

    def over_arrays(function: Any, points: Tree, axes: int) -> Any:
        """As `f(trained leaves, all arrays, point)`."""
        if isinstance(function, Mapping):
            return {name: over_arrays(f, points[name], axes) for name, f in function.items()}

        def bound(trained: list, arrays: list, point: Tree) -> Any:
            found = function(columns.place(trained, params_of(arrays)), point)
            return jax.tree.map(jax.numpy.asarray, found)

        specs = (list(columns.specs), arrays, jax.tree.map(partial(spec_of, drop=axes), points))
        return function and freeze(bound, *specs, is_differentiated=axes > 0)

    def freeze(function: Any, *specs: Tree, is_differentiated: bool = False) -> Any:
        if function is None or not can_freeze(example):
            return function
        frozen = Frozen.of(function, *specs)
        return (frozen.with_derivative(*specs) if is_differentiated else frozen).interned()

    functions = Functions(
        over_arrays(functions.residuals, batch, 1),
        over_arrays(functions.point_weights, batch, 0),
        freeze(functions.draw, key),
        {name: freeze(schedule, state.count) for name, schedule in functions.schedules.items()},
    )
    values, structure = jax.tree.flatten(settings)
    values = [x.item() if getattr(x, "ndim", None) == 0 else x for x in values]
    static = (structure, tuple(values), hard_terms, columns.positions, columns.idle)
    entries = sum(x.size for x in columns.specs) * sum(map(len, jax.tree.leaves(batch)))
    if can_freeze(example):
        return partial(sized_jit(_take_step, entries, static=1), static, functions)
    return shared_jit(partial(_take_step, static, functions), entries)


def _take_step(
    static: tuple,
    functions: Functions,
    arrays: list,
    state: ReBlocKState,
    batch: Tree,
    key: jax.Array,
    pool: Tree,
) -> tuple[list, ReBlocKState, Tree]:
    structure, values, hard_terms, positions, idle = static
    settings, trained = structure.unflatten(values), [arrays[i] for i in positions]
    residual_fn, point_weights = jax.tree.map(
        lambda function: lambda x, point: function(x, arrays, point),
        functions[:2],
        is_leaf=callable,
    )
    if draw := functions.draw if pool is None else partial(pools.pick, pool):
        key, options = (
            jax.random.fold_in(key, state.count),
            (hard_terms, settings.get("chunk_size")),
        )
        batch, factors = weighted_resample(key, residual_fn, trained, draw, batch, *options)
        point_weights = _times(factors, point_weights)
    scheduled = {name: schedule(state.count) for name, schedule in functions.schedules.items()}
    tx = reblock(**settings, **scheduled, point_weights=point_weights)
    changes, state = tx.update(None, state, trained, residual_fn=residual_fn, batch=batch)
    moved = {i: x + change for i, x, change in zip(positions, trained, changes) if i not in idle}
    return [moved.get(i, x) for i, x in enumerate(arrays)], state, batch


def _times(factors: Tree, given: Any) -> Any:
    """As `point_weights`: `factors`, times the user's own."""
    if isinstance(factors, Mapping):
        return {name: _times(own, (given or {}).get(name)) for name, own in factors.items()}
    return lambda params, points: factors * (1 if given is None else given(params, points))
