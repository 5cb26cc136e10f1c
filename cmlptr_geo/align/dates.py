"""One date of the fine image: the grids that its bands were measured on, and its layers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

from cmlptr_geo.align.averaging import averaged
from cmlptr_geo.align.native import native_grids, with_native_bands
from cmlptr_geo.align.patches import LayerReader
from cmlptr_geo.align.views import View, is_parallel, native_view, output_view
from cmlptr_geo.core import account
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.grid import Grid, Window
from cmlptr_geo.core.mapping import PixelMap, footprint, shared_window
from cmlptr_geo.readers import InputImage

# Pixel sizes within this factor of each other count as equal.
SAME_SIZE = 1.02


@dataclass(frozen=True, eq=False)
class BandGroup:
    """An image, and the layers that are cut from one read of it."""

    source: InputImage
    views: tuple[View, ...]

    @property
    def bands(self) -> tuple[Bands, ...]:
        return tuple(self.source.bands.take(view.bands) for view in self.views)

    def layer_reader(self, margins: tuple[int, ...]) -> LayerReader:
        reader = self.source.reader
        return LayerReader(
            self.views, margins, self.source.bands.good, None if reader.arrays else reader
        )


@dataclass(frozen=True, eq=False)
class FineDate:
    """`natives` has each grid that good bands were measured on, finest first, with those bands."""

    source: InputImage
    natives: tuple[tuple[Grid, list[int]], ...]

    @classmethod
    def of(cls, source: InputImage, cube: Grid) -> FineDate:
        """Pixels under the cube are looked at, for bands that were upsampled."""
        source = with_native_bands(source, shared_window(source.grid, cube))
        return cls(source, tuple(native_grids(source)))

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def bands(self) -> Bands:
        return self.source.bands

    @property
    def grid(self) -> Grid:
        """That of its finest bands."""
        return self.natives[0][0].upright()

    def band_groups(self, output: Grid, shared: Window, coarse: View) -> tuple[BandGroup, ...]:
        """Its layers: one on the output's pixels, then the coarser ones that add to the cube.

        `shared` is the window of the output in which grids are compared.
        """
        source = self.source
        natives = [(grid.upright(), bands) for grid, bands in self.natives]
        sizes = [math.prod(steps(grid, output, shared)) for grid, _ in natives]
        finer = sizes[0] * SAME_SIZE**2 < 1
        joined = sum(size < SAME_SIZE**2 for size in sizes) if finer else 1
        coarser = []
        for (grid, bands), size in zip(natives[joined:], sizes[joined:], strict=True):
            if size * SAME_SIZE**2 < math.prod(coarse.step):
                coarser.append((grid, bands))
            else:
                names = source.bands.take(bands).names
                account.left_out("layer", names, "no finer than the cube", image=source.name)
        on_output = partial(output_view, output=output, shared=shared)
        on_native = partial(native_view, output=output, shared=shared)
        if not finer:
            first = on_output(self.grid, source.grid, bands=natives[0][1])
            rest = (on_native(grid, source.grid, bands=bands) for grid, bands in coarser)
            return (BandGroup(source, (first, *rest)),)

        if is_parallel(self.grid, output):
            target = output.cut(footprint(output, self.grid))
        else:
            target = self.grid.coarsened(*(1 / step for step in steps(self.grid, output, shared)))
        together = sorted(band for _, bands in natives[:joined] for band in bands)
        layers = [(on_output, target, together), *((on_native, *layer) for layer in coarser)]
        return tuple(
            BandGroup(
                averaged(source, grid, bands), (view(grid, grid, bands=[*range(len(bands))]),)
            )
            for view, grid, bands in layers
        )


def steps(grid: Grid, output: Grid, shared: Window) -> tuple[float, float]:
    """The height and width of a grid's pixels in those of the output, around a window of that."""
    t = PixelMap.between(output, grid).linearised(shared)
    return 1 / math.hypot(t.d, t.e), 1 / math.hypot(t.a, t.b)
