"""Corrects the guide place by place, from how it fits the cube nearby."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.numerics.filters import smooth, sum_of_squares
from cmlptr_geo.method.numerics.statistics import principal_axes, second_moment
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.spatial.degradation import Degradation

_WINDOW = 2  # the level of `smooth`: a standard deviation of 1.6 coarse pixels


@dataclass(frozen=True)
class LocalModel:
    """Geographically weighted ridge regression of the residual r on fine components f.

    With <> the weighted mean in a window, the weights are (<f f'> + 1 / prior)^-1 <f r'>. They are
    learnt from the detail between coarse pixels, and applied to the detail within them.
    """

    components: np.ndarray  # (K, M): half whitened, to a mean variance of 1 in that detail
    usual: float  # the mean of r'r
    prior: float

    @classmethod
    def fit(
        cls, bands: np.ndarray, relevance: np.ndarray, residual: np.ndarray, tuning: Tuning
    ) -> LocalModel:
        """From the (M, n) detail of the degraded fine bands, and the (R, n) one of the residual."""
        variances, axes = principal_axes(second_moment(bands * relevance[:, None]), 1e-6)
        variances, axes = (
            variances[: tuning.local_components] + 1e-12,
            axes[:, : tuning.local_components],
        )
        components = (axes * variances**-0.25).T * relevance / np.sqrt(np.sqrt(variances).mean())
        return cls(components, float(sum_of_squares(residual).mean()) + 1e-20, tuning.local_prior)

    def correct(
        self,
        degradation: Degradation,
        maps: np.ndarray,
        between: np.ndarray,
        within: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        """In place, from the components' detail `between` coarse pixels and `within` them."""
        count = len(between)
        weighted = between * (
            1.5 / (1 + smooth(sum_of_squares(residual)) / np.float32(2 * self.usual))
        )
        rows, cols = np.tril_indices(count)
        gram = smooth(weighted[rows] * between[cols], _WINDOW)
        gram[rows == cols] += np.float32(1 / self.prior)
        weights = smooth(weighted[:, None] * residual, _WINDOW)
        _solve(gram, weights)
        for each, detail in zip(weights, within, strict=True):
            degradation.interpolate(each, maps, detail)


def unexplained_share(guide: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """From the coarse detail of both: 0 where the guide explains all nearby, 1 where nothing."""
    missed, offered = smooth(np.array([sum_of_squares(residual), sum_of_squares(guide)]), _WINDOW)
    return missed / (missed + offered + np.float32(1e-20))


def _solve(lower: np.ndarray, right: np.ndarray) -> None:
    """Cholesky's method in every pixel at once, in place. `lower` lists the triangle by rows."""
    count = len(right)
    at = np.zeros((count, count), int)
    at[np.tril_indices(count)] = np.arange(len(lower))
    for i in range(count):
        for j in range(i + 1):
            for k in range(j):
                lower[at[i, j]] -= lower[at[i, k]] * lower[at[j, k]]
            if j < i:
                lower[at[i, j]] /= lower[at[j, j]]
                right[i] -= lower[at[i, j]] * right[j]
        np.sqrt(np.maximum(lower[at[i, i]], 1e-6), out=lower[at[i, i]])
        right[i] /= lower[at[i, i]]
    for i in reversed(range(count)):
        for j in range(i + 1, count):
            right[i] -= lower[at[j, i]] * right[j]
        right[i] /= lower[at[i, i]]
