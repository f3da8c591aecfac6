"""The frustrated 6×6 J1-J2 model at J2 = 0.5, with a small convolutional network."""

from examples.vmc.symmetric import Convolutional
from examples.vmc.varbench import Problem, main, square

problem = Problem(
    name="j1j2_6x6",
    **square(6, j2=0.5),
    exact=-72.548590160,
    model=Convolutional((6, 6), channels=16, depth=2, kernel=1, has_phase=True),
    samples=1024,
    full_steps=220,
    final_samples=2**14,
)

if __name__ == "__main__":
    main(problem, __doc__)
