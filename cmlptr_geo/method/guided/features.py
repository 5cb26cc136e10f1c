"""Functions of a standardised fine pixel that the guide is linear in."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.method.numerics.filters import derivatives, strips, sum_of_squares
from cmlptr_geo.method.numerics.statistics import cluster_centres, whitening
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.solver.operators import mode_product

CONTEXT_FILTERS = 4
# Of the mean pixel's. The colour of a darker one is mostly noise.
_LEAST_BRIGHTNESS = 0.15


@dataclass(frozen=True)
class Features:
    """In order: the bands of all dates; then, of the reference date alone, context and kernels.

    Context is the slopes and curvatures of the leading components, which take up differences in
    sharpness between bands. A kernel is b / (1 + |c - anchor|^2), for a pixel of brightness b and
    colour c, since light and shade scale a whole spectrum.
    """

    bands: int
    context: np.ndarray  # (C, M)
    brightness: np.ndarray  # (M + 1,): an affine map, 1 for the mean pixel
    colour: np.ndarray  # (D, M + 1): an affine map; divided by brightness, it gives the colour
    shade: float  # the weight of log brightness beside the colour
    anchors: np.ndarray  # (K, D + 1): typical colours and shades, in kernel widths

    @classmethod
    def fit(cls, pixels: np.ndarray, dark: np.ndarray, bands: int, tuning: Tuning) -> Features:
        """From the reference date's (M, n) pixels, and the values that stand for no light."""
        count, pixels = len(pixels), pixels.astype(float)
        mean = pixels.mean(1)
        # Some light is added to every pixel, to steady the colour of dark ones.
        usual = (mean - dark) * 1.4
        lit = np.column_stack([np.eye(count), usual - mean]) / usual[:, None]
        brightness = lit.mean(0)
        lifted = np.vstack([pixels, np.ones(pixels.shape[1])])
        light = np.maximum(brightness @ lifted, _LEAST_BRIGHTNESS)
        hues = lit @ lifted / light
        centred = (lit - np.outer(hues.mean(1), brightness)) / np.sqrt(hues.std(1) + 1e-4)[:, None]
        colour = whitening(centred @ lifted / light, 0.65, 1e-6)[: count - 1] @ centred
        colour /= (
            tuning.kernel_width * np.sqrt(sum_of_squares(colour @ lifted / light).mean()) + 1e-3
        )
        shade = (0.35 if count > 1 else 1) / tuning.kernel_width / (np.log(light).std() + 1e-3)
        context = whitening(pixels - mean[:, None], 0.3, 1e-6)[: tuning.context]
        context, brightness, colour = (m.astype(np.float32) for m in (context, brightness, colour))
        bare = cls(bands, context, brightness, colour, float(shade), np.empty((0, count), "f4"))
        if not tuning.kernels:
            return bare
        anchors = cluster_centres(bare._appearance(pixels[:, None])[0][:, 0], tuning.kernels, 3)
        return replace(bare, anchors=anchors.astype(np.float32))

    @property
    def groups(self) -> tuple[slice, slice, slice]:
        """Where the bands, the context and the kernels lie among the features."""
        local = self.bands + CONTEXT_FILTERS * len(self.context)
        return (
            slice(0, self.bands),
            slice(self.bands, local),
            slice(local, local + len(self.anchors)),
        )

    def light(self, fine: np.ndarray) -> np.ndarray:
        return np.maximum(_affine(self.brightness[None], fine)[0], np.float32(_LEAST_BRIGHTNESS))

    def __call__(self, fine: np.ndarray) -> np.ndarray:
        maps = np.empty((self.groups[2].stop, *fine.shape[1:]), np.float32)
        for rows, values in self.by_strip(fine):
            maps[:, rows] = values.reshape(len(maps), -1, fine.shape[2])
        return maps

    def by_strip(self, fine: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of rows, each with its (features, pixels) values in a buffer that is then reused."""
        bands, context, kernels = self.groups
        components = mode_product(self.context, fine[: self.context.shape[1]])
        lengths = np.square(self.anchors).sum(1, keepdims=True)
        distance = np.hstack([-2 * self.anchors, np.ones_like(lengths), 1 + lengths])
        runs = strips(fine.shape, 2048)
        buffer = np.empty(kernels.stop * fine[0, runs[0]].size, np.float32)
        if len(self.anchors):
            # One product then gives (1 + squared distance) / brightness, for every anchor.
            place, light = self._appearance(fine)
            place = np.concatenate([place, sum_of_squares(place)[None], np.ones_like(place[:1])])
            place /= light
        for rows in runs:
            shape = (kernels.stop, *fine[0, rows].shape)
            values = buffer[: math.prod(shape)].reshape(shape)
            values[bands] = fine[:, rows]
            derivatives(components, 2, rows, values[context])
            flat = values.reshape(kernels.stop, -1)
            if len(self.anchors):
                np.matmul(distance, place[:, rows].reshape(len(place), -1), out=flat[kernels])
                np.reciprocal(flat[kernels], out=flat[kernels])
            yield rows, flat

    def _appearance(self, fine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's place in the space of the anchors, and its brightness."""
        light = self.light(fine)
        shade = np.float32(self.shade) * np.log(light)
        return np.concatenate([_affine(self.colour, fine) / light, shade[None]]), light


def _affine(matrix: np.ndarray, fine: np.ndarray) -> np.ndarray:
    result = mode_product(matrix[:, :-1], fine[: matrix.shape[1] - 1])
    result += matrix[:, -1, None, None]
    return result
