"""Fills the fine image's holes and gross changes: from other dates, or else from the cube."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.guided.change import ChangeModel
from cmlptr_geo.method.numerics.filters import fill_holes
from cmlptr_geo.method.spatial.sampling import MOST_HIDDEN, Sampling


@dataclass(frozen=True)
class Mended:
    """One date, with its holes filled from the cube and its gross changes at the cube's level."""

    fine: np.ndarray  # (M, H, W)
    sound: np.ndarray  # (H, W): pixels that needed neither
    blurred: np.ndarray  # (M, h, w): as the cube would see it, were the ground in its holes known
    misfit: np.ndarray  # (h, w): what is left, in usual ones

    @classmethod
    def of(
        cls,
        fine: np.ndarray,
        valid: np.ndarray,
        expected: np.ndarray,
        change: ChangeModel,
        sampling: Sampling,
        trusted: np.ndarray,
    ) -> Mended:
        """`expected` holds the bands as the cube predicts them. `fine` is changed in place."""
        if not valid.all():
            trusted = trusted & (sampling.hidden(valid) <= MOST_HIDDEN)
            np.copyto(fine, sampling.cubic(expected), where=~valid)
            level = fill_holes((sampling.degrade(fine) - expected) * trusted, trusted)
            sampling.interpolate(level, fine, (~valid).astype(np.float32))
        blurred = sampling.degrade(fine)
        if not valid.all():
            blurred += sampling.degrade(~valid[None]) * (expected + level - blurred)
        size = change.size(expected, blurred, trusted)
        if not (suspect := change.suspects(size, trusted)).any():
            return cls(fine, valid, blurred, size)
        changed = change.outline(sampling, (blurred - expected) * suspect, expected, fine) & valid
        # Each suspect pixel's misfit goes to the changed pixels in its footprint.
        cover = sampling.degrade(changed[None])
        weight = cover * suspect
        share = changed / (sampling.interpolate(weight * cover) + np.float32(0.01))
        for _ in range(2):
            sampling.interpolate(weight * (expected - blurred), fine, share[0])
            blurred = sampling.degrade(fine)
        return cls(fine, valid & ~changed, blurred, change.size(expected, blurred, trusted))


def joined(
    dates: Sequence[Mended],
    lenders: Sequence[np.ndarray],
    weights: Sequence[float],
    sampling: Sampling,
) -> np.ndarray:
    """All dates' bands. Where one is not sound, it gets the weighted detail of those that are.

    Each date's matrix in `lenders` turns its own detail into that of all dates' bands.
    """
    if len(dates) == 1:
        return dates[0].fine
    fine, sound = (
        np.concatenate([date.fine for date in dates]),
        np.array([date.sound for date in dates]),
    )
    if not (at := np.flatnonzero(sound.any(0) & ~sound.all(0))).size:
        return fine
    flat = fine.reshape(len(fine), -1)
    smooth = sampling.cubic(np.concatenate([date.blurred for date in dates])).reshape(flat.shape)[
        :, at
    ]
    shares = sound.reshape(len(dates), -1)[:, at] * np.array(weights, np.float32)[:, None]
    shares /= shares.sum(0)
    shares = np.repeat(shares, [len(date.fine) for date in dates], axis=0)
    lent = np.hstack(lenders) @ ((flat[:, at] - smooth) * shares)
    flat[:, at] = np.where(shares == 0, smooth + lent, flat[:, at])
    return fine
