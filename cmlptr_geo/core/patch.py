"""A piece of both images, as the numerics see it: plain arrays and where their pixels lie."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

Window = tuple[slice, slice]
MaskedImage = tuple[np.ndarray, np.ndarray]  # finite (band, y, x) values, and where they are valid


@dataclass(frozen=True)
class Layer:
    """A window of one grid: float32 (band, y, x) values, NaN where there are no data.

    `rows` and `cols` place each pixel's centre in output pixels: output pixel i is centred on i.
    `step` is the (row, column) size of a pixel in the same unit.
    """

    values: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    step: tuple[float, float]


@dataclass(frozen=True)
class Patch:
    """The cube and the fine image over one place.

    `fine` has a layer for each pixel size in the fine image, finest first. The first lies on the
    output grid. `others` has the same for each further date; the first layers of all dates cover
    the same output pixels.
    """

    coarse: Layer
    fine: tuple[Layer, ...]
    others: tuple[tuple[Layer, ...], ...] = ()

    @property
    def dates(self) -> tuple[tuple[Layer, ...], ...]:
        return (self.fine, *self.others)

    @property
    def window(self) -> Window:
        """The output pixels that it covers."""
        rows, cols = (
            slice(int(at[0]), int(at[-1]) + 1) for at in (self.fine[0].rows, self.fine[0].cols)
        )
        return rows, cols

    def with_reference(self, date: int) -> Patch:
        """With that date first, and the others in their order."""
        return Patch(self.coarse, self.dates[date], self.dates[:date] + self.dates[date + 1 :])
