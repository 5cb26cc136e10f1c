"""Square tiles that cover a grid once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from cmlptr_geo.core.grid import Window


@dataclass(frozen=True)
class Tiling:
    """Tiles of `side` pixels, from the grid's first corner; the last of a row or column is cut."""

    shape: tuple[int, int]
    side: int

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return tuple(
            tuple(min(self.side, size - start) for start in range(0, size, self.side))
            for size in self.shape
        )

    def __len__(self) -> int:
        return math.prod(map(len, self.chunks))

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        """Each tile's (row, column) index."""
        return product(*(range(len(sizes)) for sizes in self.chunks))

    def window(self, index: tuple[int, ...]) -> Window:
        rows, cols = (
            slice(i * self.side, min((i + 1) * self.side, size))
            for i, size in zip(index, self.shape, strict=True)
        )
        return rows, cols
