"""Finds where the fine image shows something that the cube does not, and takes that out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.model.filters import fill_holes, grow, local_max, smooth
from cmlptr_geo.model.link import Link
from cmlptr_geo.solver.operators import mix

# Misfits, in units of the scene's usual misfit.
_CHANGED = 4.5
_CLEAN_EDGE = 1.5
_BESIDE = 0.7
# A coarse pixel whose footprint is more hidden than this says too little about the rest.
MOST_HIDDEN = 0.3
_BARELY_HIDDEN = 0.004
_REPAIRS = 2
_LEAST_TEXTURE = 2.0


def leeway(bands: np.ndarray) -> np.ndarray:
    """How many times the usual misfit a pixel may have, from the cube's standardised bands.

    A small error in a response matters most far from the mean, as on an island in a dark sea.
    """
    return np.maximum(np.sqrt(np.square(bands).mean(0)) / 1.5, 1)


@dataclass(frozen=True)
class Reconciled:
    fine: np.ndarray  # (M, H, W): holes filled, and changes taken out
    changed: np.ndarray  # (H, W)
    disputed: np.ndarray  # (h, w): coarse pixels that show a good part of a change
    trusted: np.ndarray  # (h, w): coarse pixels whose whole footprint `fine` explains
    pristine: np.ndarray  # (h, w): those of them that no change comes near
    misfit: np.ndarray  # (M, h, w): what `fine`, degraded, still differs from the cube by


@dataclass(frozen=True)
class Agreement:
    """How the standardised fine bands follow from the standardised cube, and how closely."""

    response: np.ndarray  # (M, B)
    offset: np.ndarray  # (M,)
    tolerance: np.ndarray  # (M,): the usual misfit
    contrast: np.ndarray  # (M, M): whitens the fine image's texture

    def expected(self, cube: np.ndarray) -> np.ndarray:
        return mix(self.response, cube) + self.offset.astype(np.float32)[:, None, None]

    def reconcile(
        self,
        link: Link,
        cube: np.ndarray,
        cube_valid: np.ndarray,
        fine: np.ndarray,
        fine_valid: np.ndarray,
    ) -> Reconciled:
        expected = fill_holes(self.expected(cube), cube_valid)
        if not fine_valid.all():
            fine = fill_holes(fine, fine_valid, link.spread(expected), reach=1)
        hidden, slack = link.hidden(fine_valid), leeway(expected)
        seen = cube_valid & (hidden <= MOST_HIDDEN)
        misfit = (link.degrade(fine) - expected) * seen
        size = self._size(misfit, slack)
        suspect = (size > _CHANGED) & seen
        changed, disputed = np.zeros(fine.shape[1:], bool), np.zeros_like(suspect)
        pristine = seen & ~suspect & (~grow(suspect) | (size < _BESIDE))
        # A mismatch that stops at the window's edge comes from the ground beyond it.
        if (suspect & (hidden <= _BARELY_HIDDEN)).any():
            suspect &= grow(suspect & (hidden <= _BARELY_HIDDEN))
            disputed = suspect & (size > 0.3 * local_max(size, 1))
            changed = self._outline(link, misfit * suspect, expected, fine)
            cover = link.degrade(changed[None].astype(np.float32))
            weight = cover * suspect
            share = changed / (link.interpolate(weight * cover) + np.float32(0.01))
            for _ in range(_REPAIRS):
                fine = fine - share * link.interpolate(weight * misfit)
                misfit = (link.degrade(fine) - expected) * seen
            size = self._size(misfit, slack)
            hidden = np.where(np.abs(cover[0] - 0.5) < 0.5 - _BARELY_HIDDEN, 1, hidden)
        limit = np.where(hidden > _BARELY_HIDDEN, _CLEAN_EDGE, _CHANGED)
        trusted = seen & (size <= limit)
        return Reconciled(fine, changed & fine_valid, disputed, trusted, pristine & trusted, misfit)

    def _size(self, misfit: np.ndarray, slack: np.ndarray) -> np.ndarray:
        squared = np.einsum("m,myx,myx->yx", self.tolerance**-2, misfit, misfit)
        return np.sqrt(squared / len(misfit)) / slack

    def _outline(
        self, link: Link, misfit: np.ndarray, expected: np.ndarray, fine: np.ndarray
    ) -> np.ndarray:
        """The fine pixels that changed, from a misfit that is zero wherever it is usual.

        Along the edge of a change, a pixel belongs to it if it differs from the cube in the same
        direction as the change does, and by more than the ground there varies by itself.
        """
        misfit, expected, excess = (mix(self.contrast, maps) for maps in (misfit, expected, fine))
        excess -= link.spread(expected)
        size = np.sqrt(np.square(misfit).sum(0))
        plateau = local_max(size, 1) + np.float32(1e-6)
        core = ~grow(size <= 0.3 * local_max(plateau, 1))
        texture = _LEAST_TEXTURE + 4 * local_max(np.square(expected - smooth(expected)).sum(0), 1)
        maps = link.interpolate(np.concatenate([misfit, [plateau, size / plateau, texture]]))
        direction, (level, share, texture) = maps[:-3], maps[-3:]
        length = np.sqrt(np.einsum("myx,myx->yx", direction, direction)) + np.float32(1e-12)
        along = np.einsum("myx,myx->yx", excess, direction) / length
        # Log odds. Mending a sound pixel does more harm than missing a changed one.
        odds = level * (along - level / 2) / texture + 12 * (share - 0.75)
        return link.nearest(core) | (link.nearest(size > 0) & (odds > 0) & (share > 0.1))
