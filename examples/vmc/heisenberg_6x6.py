"""The 6×6 Heisenberg model, with a small convolutional network."""

from examples.vmc.symmetric import Convolutional
from examples.vmc.varbench import Problem, main, square

problem = Problem(
    name="heisenberg_6x6",
    **square(6),
    exact=-97.757589597,
    model=Convolutional((6, 6), channels=12, depth=2, kernel=3),
    samples=1024,
    full_steps=150,
)

if __name__ == "__main__":
    main(problem, __doc__)
