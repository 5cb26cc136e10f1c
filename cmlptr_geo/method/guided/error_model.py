"""Predicts each pixel's error with no reference, from what the guide misses of the cube."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.guided.method import GuidedMethod, TileEstimate
from cmlptr_geo.method.guided.observed import Observed
from cmlptr_geo.method.numerics.filters import smooth, sum_of_squares
from cmlptr_geo.method.numerics.statistics import principal_axes
from cmlptr_geo.method.solver.operators import mode_product

# Fitted to scenes with a known truth: the powers of the three `signs`, and the floor under each.
_POWERS, _FLOOR = np.array([0.36, 0.2, 0.5], np.float32), np.float32(0.08)
# Likewise: the factor on `missed` is the first, plus the second over the root of its share.
_WITHIN = 0.5, 0.48
# The share of each image's noise that reaches the result.
_LEFT = 0.4
# No guide is better than this: the share of the detail that it gets wrong at least.
_LEAST_SHARE = 2.5e-3


@dataclass(frozen=True)
class ErrorModel:
    """The squared error is  noise + missed * prod((sign / usual sign + floor) ** power).

    `missed` is the cube's unexplained detail, carried over to the fine scale in the proportion
    that the fine image has between the two. The better the guide, the more its error is like white
    noise, which the blur hides best: so it grows as the unexplained share falls.
    """

    metric: np.ndarray  # (R, R): the length of `metric @ coefficients` is an RMS over the bands
    usual: np.ndarray  # (3,): the mean of each sign
    missed: float
    noise: float  # what is left of both images'
    detail: float  # the mean square of all detail within coarse pixels: the error of upsampling
    relative: float  # the mean squared error, over that

    @classmethod
    def fit(
        cls,
        method: GuidedMethod,
        seen: Sequence[Observed],
        spread: np.ndarray,
        fine_noise: np.ndarray,
        gamma: float,
    ) -> ErrorModel:
        basis = method.subspace.synthesis * spread[:, None]
        variances, axes = principal_axes(basis.T @ basis / len(basis), 0)
        metric = axes.T * np.sqrt(variances)[:, None]
        signs, between = [], []
        for part in seen:
            estimate = method(part, gamma)
            signs.append(_signs(metric, method, part, estimate)[:, part.plain])
            usable = part.clean if part.clean.any() else part.trusted
            between.append(
                [
                    sum_of_squares(mode_product(metric, m))[usable].sum()
                    for m in (estimate.missed, estimate.offered)
                ]
                + [usable.sum()]
            )
        pixels = np.hstack(signs)
        usual = pixels.mean(1) + np.float32(1e-20)
        missed, offered, counts = np.transpose(between) + 1e-30
        # Window by window, since a place that changed is unlike one that did not.
        share = np.maximum(missed / (missed + offered), _LEAST_SHARE)
        factor = _WITHIN[0] + _WITHIN[1] / np.sqrt(share)
        within = method.refinement.finer * (missed * factor).sum() / counts.sum()
        linear = metric @ method.guide.weights[:, : len(fine_noise)]
        noise = _LEFT * float(
            np.square(linear * fine_noise).sum() + np.square(method.noise.sigma * spread).mean()
        )
        level = within / _risk(pixels[:, None], usual).mean()
        detail = float(within + usual[1])
        return cls(metric, usual, float(level), noise, detail, (within + noise) / (detail + noise))

    def __call__(self, method: GuidedMethod, seen: Observed, estimate: TileEstimate) -> np.ndarray:
        """The (H, W) squared error. Where no date shows the ground, all detail is missing."""
        signs = _signs(self.metric, method, seen, estimate)
        error = self.noise + self.missed * _risk(signs, self.usual) + _LEAST_SHARE * signs[1]
        return error + self.detail * (seen.changed | seen.missing)


def _signs(
    metric: np.ndarray, method: GuidedMethod, seen: Observed, estimate: TileEstimate
) -> np.ndarray:
    """Local mean squares: of what the guide misses, and of the result's and fine image's detail."""
    missed = smooth(sum_of_squares(mode_product(metric, estimate.missed)))
    detail = smooth(
        sum_of_squares(seen.degradation.detail(mode_product(metric[:6], estimate.maps)))
    )
    texture = method.refinement.structure(seen, estimate.fine).texture
    return np.array([seen.degradation.interpolate(missed[None])[0], detail, texture])


def _risk(signs: np.ndarray, usual: np.ndarray) -> np.ndarray:
    relative = np.minimum(signs, 1e6 * usual[:, None, None]) / usual[:, None, None] + _FLOOR
    return np.exp(np.tensordot(_POWERS, np.log(relative), 1))
