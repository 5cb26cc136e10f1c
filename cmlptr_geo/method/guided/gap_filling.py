"""Fills the fine image's holes and gross changes: from other dates, or else from the cube."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.guided.change import ChangeModel
from cmlptr_geo.method.numerics.filters import fill_holes
from cmlptr_geo.method.spatial.degradation import MOST_HIDDEN, Degradation


@dataclass(frozen=True)
class GapFilled:
    """One date, with its holes filled from the cube and its gross changes at the cube's level."""

    fine: np.ndarray  # (M, H, W)
    unchanged: np.ndarray  # (H, W): pixels that needed neither
    blurred: np.ndarray  # (M, h, w): as the cube would see it, were the ground in its holes known
    misfit: np.ndarray  # (h, w): what is left, in usual ones

    @classmethod
    def of(
        cls,
        fine: np.ndarray,
        valid: np.ndarray,
        expected: np.ndarray,
        change: ChangeModel,
        degradation: Degradation,
        trusted: np.ndarray,
    ) -> GapFilled:
        """`expected` holds the bands as the cube predicts them. `fine` is changed in place."""
        if not valid.all():
            trusted = trusted & (degradation.hidden(valid) <= MOST_HIDDEN)
            np.copyto(fine, degradation.cubic(expected), where=~valid)
            level = fill_holes((degradation.degrade(fine) - expected) * trusted, trusted)
            degradation.interpolate(level, fine, (~valid).astype(np.float32))
        blurred = degradation.degrade(fine)
        if not valid.all():
            blurred += degradation.degrade(~valid[None]) * (expected + level - blurred)
        size = change.size(expected, blurred, trusted)
        objects = change.small_objects(degradation, size, blurred - expected, expected, fine)
        if objects is not None:
            valid = valid & ~objects
            np.copyto(fine, fill_holes(fine, ~objects), where=objects)
            blurred = degradation.degrade(fine)
            size = change.size(expected, blurred, trusted)
        if not (suspect := change.suspects(size, trusted)).any():
            return cls(fine, valid, blurred, size)
        changed = (
            change.outline(degradation, (blurred - expected) * suspect, expected, fine) & valid
        )
        # Each suspect pixel's misfit goes to the changed pixels in its footprint.
        cover = degradation.degrade(changed[None])
        weight = cover * suspect
        share = changed / (degradation.interpolate(weight * cover) + np.float32(0.01))
        for _ in range(2):
            degradation.interpolate(weight * (expected - blurred), fine, share[0])
            blurred = degradation.degrade(fine)
        return cls(fine, valid & ~changed, blurred, change.size(expected, blurred, trusted))


def joined(
    dates: Sequence[GapFilled],
    regressions: Sequence[np.ndarray],
    weights: Sequence[float],
    degradation: Degradation,
) -> np.ndarray:
    """All dates' bands. Where one has a gap or a change, its detail is predicted from the others.

    Each date's matrix in `regressions` turns its own detail into that of all dates' bands.
    """
    if len(dates) == 1:
        return dates[0].fine
    fine, unchanged = (
        np.concatenate([date.fine for date in dates]),
        np.array([date.unchanged for date in dates]),
    )
    if not (at := np.flatnonzero(unchanged.any(0) & ~unchanged.all(0))).size:
        return fine
    flat = fine.reshape(len(fine), -1)
    smooth = degradation.cubic(np.concatenate([date.blurred for date in dates])).reshape(
        flat.shape
    )[:, at]
    shares = unchanged.reshape(len(dates), -1)[:, at] * np.array(weights, np.float32)[:, None]
    shares /= shares.sum(0)
    shares = np.repeat(shares, [len(date.fine) for date in dates], axis=0)
    predicted = np.hstack(regressions) @ ((flat[:, at] - smooth) * shares)
    flat[:, at] = np.where(shares == 0, smooth + predicted, flat[:, at])
    return fine
