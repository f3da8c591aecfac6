"""The frustrated 4×4 J1-J2 model at J2 = 0.5, with a real wavefunction that learns its signs.

It trains on the full sum over 12,870 configurations. With `--samples`, an amplitude that has to
change sign is seldom sampled while it is near zero, and can stay there.
"""

import netket as nk
import numpy as np

from examples.vmc.symmetric import OnRepresentatives
from examples.vmc.varbench import Problem, main, square

symmetries = nk.utils.HashableArray(np.asarray(nk.graph.Square(4).space_group()))
problem = Problem(
    name="j1j2",
    **square(4, j2=0.5),
    exact=-33.831693406,
    model=OnRepresentatives(symmetries, width=32),
    samples=None,
    mode="real",
    full_steps=80,
)

if __name__ == "__main__":
    main(problem, __doc__)
