"""The guide: a prediction of the coefficient maps from the fine image alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.model.filters import pad, smooth, strips
from cmlptr_geo.model.link import Link
from cmlptr_geo.solver.operators import mix

CONTEXT_FILTERS = 4


@dataclass(frozen=True)
class Features:
    """Functions of a standardised fine pixel that the guide is linear in.

    In order: the bands; slopes and curvatures of their leading components, which take up
    differences in sharpness and position between bands; and kernels around typical colours,
    scaled by brightness, since light and shade scale a whole spectrum.
    """

    context: np.ndarray  # (C, M): the components whose neighbours count
    brightness: np.ndarray  # (M + 1,): an affine map, 1 for the mean pixel
    colour: np.ndarray  # (D, M + 1): an affine map; divided by brightness, it gives the colour
    shade: float  # the weight of log brightness beside the colour
    anchors: np.ndarray  # (K, D + 1): typical colours and shades, in kernel widths

    @property
    def groups(self) -> tuple[slice, slice, slice]:
        """Where the bands, the context and the kernels lie among the features."""
        bands = self.context.shape[1]
        local = bands + CONTEXT_FILTERS * len(self.context)
        return slice(0, bands), slice(bands, local), slice(local, local + len(self.anchors))

    def light(self, fine: np.ndarray) -> np.ndarray:
        return np.maximum(_affine(self.brightness[None], fine)[0], np.float32(0.15))

    def appearance(self, fine: np.ndarray) -> np.ndarray:
        """Each pixel's place in the space of the anchors."""
        light = self.light(fine)
        shade = np.float32(self.shade) * np.log(light)
        return np.concatenate([_affine(self.colour, fine) / light, shade[None]])

    def by_strip(self, fine: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of rows, each with its (features, pixels) values in a buffer that is then reused."""
        bands, context, kernels = self.groups
        padded = pad(mix(self.context, fine)) if len(self.context) else None
        place, light = self.appearance(fine), self.light(fine)
        # One product gives (1 + squared distance) / light, for every anchor.
        place = np.concatenate([place, np.square(place).sum(0)[None], np.ones_like(place[:1])])
        place /= light
        lengths = np.square(self.anchors).sum(1, keepdims=True)
        distance = np.hstack([-2 * self.anchors, np.ones_like(lengths), 1 + lengths])
        runs = strips(fine.shape, 4096)
        buffer = np.empty(kernels.stop * fine[0, runs[0]].size, np.float32)
        for rows in runs:
            shape = (kernels.stop, *fine[0, rows].shape)
            values = buffer[: math.prod(shape)].reshape(shape)
            values[bands] = fine[:, rows]
            if padded is not None:
                _differences(padded[:, rows.start : rows.stop + 2], values[context])
            flat = values.reshape(kernels.stop, -1)
            np.matmul(distance, place[:, rows].reshape(len(place), -1), out=flat[kernels])
            np.reciprocal(flat[kernels], out=flat[kernels])
            yield rows, flat


@dataclass(frozen=True)
class Guide:
    features: Features
    weights: np.ndarray  # (R, features)
    bias: np.ndarray  # (R,)
    novelty: np.ndarray  # (M, M): whitens the fine image's detail

    def __call__(self, fine: np.ndarray) -> np.ndarray:
        width = fine.shape[2]
        maps = np.empty((len(self.weights), fine[0].size), np.float32)
        for rows, values in self.features.by_strip(fine):
            into = maps[:, rows.start * width : rows.stop * width]
            np.add(self.weights @ values, self.bias[:, None], out=into)
        return maps.reshape(-1, *fine.shape[1:])

    def doubt(self, fine: np.ndarray, link: Link) -> np.ndarray:
        """Where the guide's errors gather: on bright pixels, and those unlike their surroundings.

        A relative variance, near 1 on average.
        """
        unusual = smooth(np.square(mix(self.novelty, link.detail(fine))).mean(0))
        return self.features.light(fine) * np.sqrt(unusual + np.float32(0.5))


def _affine(matrix: np.ndarray, fine: np.ndarray) -> np.ndarray:
    result = mix(matrix[:, :-1], fine)
    result += matrix[:, -1, None, None]
    return result


def _differences(padded: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with slopes down and across, then curvatures down and across."""
    slope_y, slope_x, bend_y, bend_x = out.reshape(CONTEXT_FILTERS, len(padded), *out.shape[1:])
    inner = padded[:, :, 1:-1]
    for after, before, slope, bend in (
        (inner[:, 2:], inner[:, :-2], slope_y, bend_y),
        (padded[:, 1:-1, 2:], padded[:, 1:-1, :-2], slope_x, bend_x),
    ):
        np.subtract(after, before, out=slope)
        np.add(after, before, out=bend)
        bend *= np.float32(0.5)
        bend -= inner[:, 1:-1]
