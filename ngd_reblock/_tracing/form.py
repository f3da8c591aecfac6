"""What every form of rows offers to the plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax

from ngd_reblock._machine.chunks import chunk_for
from ngd_reblock._rows.rows import Part
from ngd_reblock._rows.vectors import flat_size
from ngd_reblock._trees import Tree


@dataclass(frozen=True)
class TermCost:
    """Numbers for one row of a term."""

    outputs: int
    stored: float  # Entries that are held.
    product: float  # Multiplications in `matvec`.
    gram: float = 0  # Multiplications for one entry of the Gram matrix, if there is one.
    overlaps: float = 0  # Inner products of factors for one such entry, all held at once.
    working: float = 0  # Bytes in use while the row is made.
    written: float = 0  # And while it is written out for a sketch.
    moved: float = 0  # Entries that `matvec` reads and writes, with its temporaries.
    kernels: float = 1  # That `matvec` launches on a GPU, however many rows there are.


class Form(Protocol):
    """A way to hold the rows of some traced terms."""

    @property
    def leaves(self) -> Sequence[tuple[bool, str]]:
        """Whether each leaf escapes dense rows, and why."""

    @property
    def costs(self) -> Sequence[TermCost]: ...

    def part(self, term: int, points: Tree, chunk_size: int | None) -> Part:
        """A term's unscaled rows at these points."""


@dataclass(frozen=True)
class Layout:
    """The trained leaves, in the precision of the rows."""

    specs: tuple[jax.ShapeDtypeStruct, ...]
    dtype: Any

    def chunks(self, cost: TermCost, most: int | None) -> tuple[int, int]:
        """Points in a chunk, for making rows and for writing them out."""
        making, writing = (cost.outputs * size for size in (cost.working, cost.written))
        return self.chunk(making, most), self.chunk(writing, most)

    def chunk(self, point_bytes: float, most: int | None) -> int:
        return chunk_for(point_bytes, self.columns * self.dtype.itemsize, most)

    @property
    def columns(self) -> int:
        return sum(flat_size(spec, self.dtype) for spec in self.specs)
