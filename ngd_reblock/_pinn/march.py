"""`march`: a problem in time, as a fit for each window of it."""

import math
import textwrap
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock._pinn.fitter import MARGIN, Chain, Fitter
from ngd_reblock._pinn.solutions import corrected
from ngd_reblock._pinn.windows import START, Equation, Evolution, rounding, time_resolution
from ngd_reblock._run.loop import Loop
from ngd_reblock._status import Status
from ngd_reblock._trees import Tree

_BAR = "{percentage:3.0f}%|{bar}| t = {desc} [{elapsed}<{remaining}]"
_WORST_IN_ALL = 0.01  # The windows' estimated errors, added up.
_MOST_OVER_THEIR_SHARE = 10  # Windows in a row. A jump in a source takes a few.
_WORTH_HALVING = 4  # Two halves must have half the error of the whole between them.
_ERROR_ORDER = 4  # The power of a window's width that its error roughly follows.
_STRETCH = 1.25  # A window may be this much longer, so as to leave no sliver at the end.


@dataclass(frozen=True, repr=False)
class MarchResult:
    """What `march` found.

    Attributes:
        solution: `solution(point)`, in true time. It also takes an array of points, works under
            `jit`, `vmap` and `grad`, and is NaN outside the windows.
        status: `OK` if the end was reached, and otherwise `NOT_CONVERGED` or `NONFINITE`.
        reached: the time at which the last window ends.
        windows: a row for each, with its first and last time.
        errors: an estimate of the error that each adds, relative to the solution's size.
        params: a list with each window's parameters, without the correction that `solution` adds.
        message: why the run stopped short or missed `tol`. It is empty if it did neither.
    """

    solution: Callable[[jax.Array], jax.Array]
    status: Status
    reached: float
    windows: np.ndarray
    errors: np.ndarray
    params: list
    message: str = ""

    def __repr__(self) -> str:
        heading = (
            f"{self.status.name}: reached t = {self.reached:g} in {len(self.errors)} windows, "
            f"whose estimated errors add up to {self.errors.sum():.1e}"
        )
        return "\n".join([heading, *textwrap.wrap(self.message, 100)])


def march(
    apply: Callable[[Tree, jax.Array], Any],
    params: Tree,
    equations: Mapping[str, Equation],
    *,
    span: tuple[float, float],
    draw: Callable[[jax.Array], Tree],
    key: jax.Array,
    order: int = 1,
    steps: int = 300,
    tol: float = 1e-6,
    checkpoint: str | Path | None = None,
    progress: bool = True,
    **settings: Any,
) -> MarchResult:
    """Solve a problem in time with one network for each window, and choose the windows.

    A point is an array whose last entry is the time, or the time alone.

    Args:
        apply: `apply(params, point)` is the network. It sees time from −1 to 1 over a window.
        params: the network's first parameters.
        equations: a dict of `f(u, point)`, with `u(point)` and the point in true time. The one
            called "start" holds at the first time only, and has all the initial conditions.
        span: the first time and the last.
        draw: `draw(key)` gives a dict with points for each equation, with times from 0 to 1.
        key: a JAX random key, from which all points are drawn.
        order: the highest derivative in time. The windows are joined in all lower ones.
        steps: the most steps in one try of a window.
        tol: the relative error that each window aims at. A larger one is accepted, with a warning,
            where shorter windows do no better.
        checkpoint: a folder to save in after each window. If it has one, the run goes on from it.
        progress: show a progress bar.
        **settings: for `reblock`, as in `fit`, except `point_weights`.

    Returns:
        The solution as a function of true time, the windows with their errors, and a status.

    Examples:
        >>> decay = {"ode": lambda u, t: jax.grad(u)(t) + u(t), "start": lambda u, t: u(t) - 1}
        >>> result = rb.march(u, params, decay, span=(0, 2), draw=draw, key=key, progress=False)
        >>> round(float(result.solution(2.0)), 4)
        0.1353
    """
    first, last = _checked(equations, span, settings)
    checks.count("order", order)
    checks.count("steps", steps)
    checks.number("tol", tol, positive=True)
    evolution = Evolution(apply, corrected(apply), equations, first, order)
    points_key, key = jax.random.split(key)
    fitter = Fitter(evolution, params, draw, points_key, last - first, steps, tol, settings)
    loop = Loop(fitter, fitter.begin(), checkpoint, save_every=1)

    status, chain = Status.OK, loop.state
    with loop.running(last - first, progress, initial=chain.ends[-1] - first, bar_format=_BAR):
        while chain.ends[-1] < last and status == Status.OK:
            loop.bar.set_description_str(f"{chain.ends[-1]:.4g}")
            window_key = jax.random.fold_in(key, len(chain.ends))
            chain, status = _extend(fitter, chain, last, window_key, loop.poll)
            if status == Status.OK:
                loop.commit(chain, advance=chain.ends[-1] - chain.ends[-2])
    # A residual can be smaller than the rounding of the solution itself, but its error cannot.
    chain = chain._replace(errors=np.append(0, np.maximum(chain.errors[1:], rounding())))
    if message := _shortfall(chain, status, last, tol):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    count = len(chain.ends) - 1
    return MarchResult(
        solution=fitter.solution(chain),
        status=status,
        reached=float(chain.ends[-1]),
        windows=np.column_stack([chain.ends[:-1], chain.ends[1:]]),
        errors=chain.errors[1:],
        params=[fitter.network(chain, 1 + index) for index in range(count)],
        message=message,
    )


def _shortfall(chain: Chain, status: Status, last: float, tol: float) -> str:
    stopped = f"march stopped at t = {chain.ends[-1]:g}, short of {last:g}, since the residual"
    mend = "more steps, more points or a larger network, and scale its output to be of order one."
    if status == Status.NONFINITE:
        return (
            f"{stopped} is NaN or Inf beyond it. The solution may blow up there. If not, the "
            "network's values may lie where an equation is not defined: shift its output, or keep "
            "it positive with exp or softplus."
        )
    if status != Status.OK:
        return (
            f"{stopped} cannot be made small beyond it. The solution may blow up there. If not, "
            f"try {mend}"
        )
    if not (missed := np.sum(chain.errors > tol)):
        return ""
    return (
        f"march missed tol = {tol:g} in {missed} of its {len(chain.errors) - 1} windows, where "
        f"shorter ones did no better. The worst estimated error is {chain.errors.max():.1e}, in "
        f"the window that ends at t = {chain.ends[chain.errors.argmax()]:g}. Try {mend}"
    )


def _extend(
    fitter: Fitter, chain: Chain, last: float, key: jax.Array, poll: Callable[[], None]
) -> tuple[Chain, Status]:
    """One more window: shortened until it is as good as the last, or that no longer pays."""
    begin, width, aim, longer = chain.ends[-1], chain.width, chain.aim, None
    span = last - chain.ends[0]
    # Any window looks good if it is short enough, so each has only its share of the worst error.
    # But the error at a jump falls no faster than the width, so a few need only meet `tol`.
    allowance = max(_WORST_IN_ALL, fitter.tol) / span
    were_over = (chain.errors[1:] > allowance * np.diff(chain.ends))[-_MOST_OVER_THEIR_SHARE:]
    least_allowed = fitter.tol if were_over.sum() < _MOST_OVER_THEIR_SHARE else 0
    while True:
        end = last if begin + _STRETCH * width >= last else begin + width
        found, key = fitter.attempt(chain, end, key, poll), jax.random.fold_in(key, 1)
        if fitter.survey.is_at_rest and len(chain.ends) == 1 and found.error < np.inf:
            # Early windows may have no size of their own. The first try saw the whole span.
            chain = chain._replace(size=found.size)
        is_usable = found.error <= max(allowance * (end - begin), least_allowed)
        if longer and longer.error <= _WORTH_HALVING * found.error:
            found, aim = longer, _WORTH_HALVING * longer.error
            break
        if is_usable and found.error <= aim:
            aim = min(aim, max(fitter.tol, _WORTH_HALVING * found.error))
            break
        width, longer = ((end - begin) / 2, found) if is_usable else ((end - begin) / 4, None)
        if width < time_resolution() * span and not is_usable:
            return chain, Status.NOT_CONVERGED if found.error < np.inf else Status.NONFINITE
    growth = np.clip((aim / 2 / max(found.error, aim / MARGIN)) ** (1 / _ERROR_ORDER), 1, 2)
    rows = (chain.arrays, chain.corrections), (found.arrays, found.correction)
    arrays, corrections = jax.tree.map(lambda a, b: np.concatenate([a, b[None]]), *rows)
    return Chain(
        ends=np.append(chain.ends, found.end),
        errors=np.append(chain.errors, found.error),
        arrays=arrays,
        corrections=corrections,
        width=float(growth * (found.end - begin)),
        aim=aim,
        size=found.size,
    ), Status.OK


def _checked(equations: Any, span: Any, settings: dict[str, Any]) -> tuple[float, float]:
    if not isinstance(equations, Mapping) or START not in equations or len(equations) < 2:
        raise ValueError(
            'equations must be a dict of functions f(u, point): the initial conditions as "start", '
            f"and at least one more. It is {equations!r}."
        )
    if np.shape(span) != (2,) or not -math.inf < span[0] < span[1] < math.inf:
        raise ValueError(f"span must be the first time and a later one, but is {span!r}.")
    if settings.get("point_weights") is not None:
        raise ValueError("march has no point_weights. Multiply an equation by its factor instead.")
    return float(span[0]), float(span[1])
