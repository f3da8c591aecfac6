"""What each version of the checkpoint format changed in the saved states.

Format 2 added fields to the optax state, and changed nothing else. Format 3 added the states of
`sr`, `ground_state` and `march`, the automatic rate in a driver's, and in `fit`'s the terms' losses
and the points from the host. Format 4 added each whole run's probe of its problem, the first
parameters of a `fit`, the corrections of a `march`'s windows, and saved solutions. A checkpoint
that lacks them opens without them. Format 5 added the least shift to the automatic rate's state.
"""

import math
from collections.abc import Collection

FORMAT_VERSION = 5

# Zero is "nothing learnt yet" in each, so an old run goes on with the damping that it had.
_NEW_IN_2 = (
    ".floor.multiple",
    ".floor.mean",
    ".floor.typical",
    ".floor.highest",
    ".floor.mark",
    ".floor.stall",
    ".floor.calm",
    ".stuck",
    ".reach",
    ".weights",
)
_IN_EVERY_OPTAX_STATE = ".damping_multiple"
# So that a run with plain SGD can go on under the automatic rate.
_NEW_IN_3 = tuple(
    f"['optimizer'].{field}"
    for field in ("rate", "diag_shift", "undone", "step_size", "length", "shortened", "ceiling")
)
_NOT_MEASURED_BEFORE_3 = ("['progress'].terms", "['progress'].best_terms")


def added_since(version: int, paths: Collection[str]) -> dict[str, float]:
    """Those of a state's `paths` that format `version` lacks, each with the value to fill it."""
    new: dict[str, float] = {}
    if version < 2:
        mark = _IN_EVERY_OPTAX_STATE
        states = [path.removesuffix(mark) for path in paths if path.endswith(mark)]
        new |= {state + field: 0.0 for state in states for field in _NEW_IN_2}
    if version < 3:
        new |= dict.fromkeys(_NEW_IN_3, 0.0) | dict.fromkeys(_NOT_MEASURED_BEFORE_3, math.nan)
    if version < 5:
        new |= {path: 0.0 for path in paths if path.endswith(".least_shift")}
    return {path: value for path, value in new.items() if path in paths}
