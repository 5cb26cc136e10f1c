"""The guided method: the cube says what was there, and the fine image only offers detail."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.guided.denoiser import Denoiser
from cmlptr_geo.method.guided.guide import Guide
from cmlptr_geo.method.guided.learning import Radiometry, learn
from cmlptr_geo.method.guided.local import LocalModel, unexplained_share
from cmlptr_geo.method.guided.observed import Observed
from cmlptr_geo.method.guided.positive import Positivity
from cmlptr_geo.method.guided.rare import rare_features
from cmlptr_geo.method.guided.refinement import Refinement, attenuate, blend_brovey
from cmlptr_geo.method.guided.wiener import Wiener
from cmlptr_geo.method.numerics.filters import (
    fill_holes,
    high_pass,
    smooth,
    stack_windows,
    sum_of_squares,
)
from cmlptr_geo.method.numerics.tuning import Tuning, shrinkage
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import Degradation
from cmlptr_geo.method.spectral.noise import CubeNoise
from cmlptr_geo.method.spectral.subspace import Subspace

# The guide's error lies mostly in the leading components, so only they get the costly steps.
_LEADING = 8


@dataclass(frozen=True)
class TileEstimate:
    maps: np.ndarray  # (R, H, W) coefficients
    rare: dict[int, np.ndarray]  # (h, w) for some bands: real parts of the cube beyond the maps
    missed: np.ndarray  # (R, h, w): the real detail of the cube that the guide misses
    offered: np.ndarray  # (R, h, w): the detail that the guide has
    fine: np.ndarray  # (M, H, W), denoised

    def explained(self, degradation: Degradation) -> np.ndarray:
        """(H, W): the share of the cube's detail nearby that the guide explains."""
        return 1 - degradation.interpolate(unexplained_share(self.offered, self.missed)[None])[0]


@dataclass(frozen=True)
class GuidedMethod:
    """The coefficient maps are

        A = G' + spread(real part of X - D G'),  with G' = G + L - t * finest(G + L)

    for the guide G, its local correction L, and the local shrinkage t of its detail. Where the fine
    image has nothing to offer, A falls to the deblurred cube.
    """

    subspace: Subspace
    noise: CubeNoise
    denoiser: Denoiser | None
    guide: Guide
    wiener: Wiener
    refinement: Refinement
    refined: int  # how many of the leading components are worth refining
    positivity: Positivity
    contrast: float  # the usual mean square of the guide's coarse detail
    explained_by_window: np.ndarray  # in the sample: the share of the cube's detail
    blend_weight: float  # the share of plain upsampling in the result
    zero: np.ndarray  # (R,): the coefficients of no light
    tuning: Tuning

    @classmethod
    def fit(
        cls, seen: Sequence[Observed], radiometry: Radiometry, rank: int | None, tuning: Tuning
    ) -> GuidedMethod:
        images = [(part.fine[: len(radiometry.fine_noise)], part.plain) for part in seen]
        denoiser = Denoiser.fit(images, radiometry.fine_noise, tuning.denoiser_classes)
        fines = [_denoised(denoiser, part.fine) for part in seen]
        fit = learn(seen, fines, radiometry, rank, tuning)
        wiener, usable = fit.wiener, fit.usable
        contrast = float(sum_of_squares(high_pass(fit.predicted, usable))[usable].mean()) + 1e-20
        refined = int((wiener.real[:_LEADING] > tuning.least_refined * contrast).sum())
        leading = wiener.reordered(np.arange(max(refined, 1)))
        windows = zip(fit.residual[: max(refined, 1)].swapaxes(0, 1), usable, strict=True)
        real = stack_windows([leading(fill_holes(*window), 1) for window in windows])
        local = LocalModel.fit(
            fit.bands, radiometry.relevance, high_pass(real, usable)[:, usable], tuning
        )
        offered, missed = (
            sum_of_squares(high_pass(m, usable)).sum((1, 2)) for m in (fit.predicted, real)
        )
        return cls(
            fit.subspace,
            radiometry.cube_noise,
            denoiser,
            fit.guide,
            wiener,
            Refinement.fit(seen, fines, local, tuning),
            refined,
            Positivity.fit(
                fit.spectra,
                radiometry.cube_zero,
                radiometry.cube_noise.sigma,
                fit.subspace.synthesis,
                wiener.real,
            ),
            contrast,
            offered / (offered + missed + 1e-20),
            _blend_weight(fit.unexplained, len(fit.bands), int(usable.sum()), tuning),
            (fit.subspace.analysis @ radiometry.cube_zero).astype(np.float32),
            tuning,
        )

    @property
    def explained(self) -> float:
        """The share of the cube's real detail, between its pixels, that the guide explains."""
        return self.contrast / (self.contrast + float(self.wiener.real.sum()))

    @property
    def kept(self) -> float:
        """The usual share of the guide's finest detail that reaches the result."""
        ratio = self.wiener.unexplained.mean()
        return float((1 - self._attenuation(ratio / (1 + ratio))) * (1 - self.blend_weight))

    def _attenuation(self, unexplained: np.ndarray) -> np.ndarray:
        """Where little agrees, the regression has shrunk the detail, and less is left to do."""
        share = (shrinkage(unexplained) + self.wiener.fall) * (
            1 - self.tuning.already_shrunk * unexplained
        )
        return np.minimum(self.tuning.attenuation * share, 1)

    def __call__(self, seen: Observed, gamma: float) -> TileEstimate:
        degradation, trusted, tuning = seen.degradation, seen.trusted, self.tuning
        fine, cube = (
            _denoised(self.denoiser, seen.fine),
            mode_product(self.subspace.analysis, seen.cube),
        )
        maps = self.guide(fine)
        coarse = degradation.degrade(maps)
        offered, residual = high_pass(coarse, trusted), fill_holes(cube - coarse, trusted)
        real = self.wiener(residual, smooth(sum_of_squares(offered)) / np.float32(self.contrast))
        missed, rare = high_pass(real, trusted), self._rare(seen, cube, residual - real)
        coarse += real

        refined, leading = slice(self.refined), slice(_LEADING)
        structure = self.refinement.structure(seen, fine) if self.refined else None
        if structure and tuning.local_prior:
            local = self.refinement.local
            local.correct(
                degradation, maps[refined], structure.between, structure.within, missed[refined]
            )
        if len(fine) == 1 and tuning.brovey:
            spectrum = coarse[leading] - self.zero[leading, None, None]
            blend_brovey(
                degradation, maps[leading], spectrum, self.guide.features.light(fine), tuning.brovey
            )
        if tuning.attenuation:
            measured = self.subspace.measured
            share = unexplained_share(offered[measured], missed[measured])
            attenuate(degradation, maps[leading], self._attenuation(share))
        real[leading] = coarse[leading] - degradation.degrade(maps[leading])
        if structure and tuning.edge_rounds:
            size = np.sqrt(self.wiener.real[refined])
            placed = self.refinement.placed(seen, structure, real[refined], size, gamma)
            maps[refined] += placed
            real[refined] -= degradation.degrade(placed)
        degradation.deblur(real, maps)

        if (unseen := seen.valid & (seen.changed | seen.missing)).any():
            # There the cube is all that is known. What it adds stays off the pixels around.
            left = np.where(seen.cube_valid & ~trusted, cube - degradation.degrade(maps), 0)
            maps += unseen * degradation.cubic(left)
        if self.blend_weight:
            plain = degradation.cubic(fill_holes(cube, seen.cube_valid))
            maps += np.float32(self.blend_weight) * (plain - maps)
        if tuning.positive:
            self.positivity(degradation, maps, seen.cube)
        return TileEstimate(maps, rare, missed, offered, fine)

    def _rare(self, seen: Observed, cube: np.ndarray, removed: np.ndarray) -> dict[int, np.ndarray]:
        """What was `removed` as noise may hold part of a feature, and then returns with it.

        It is not searched where fine bands measure it: there it is their own error.
        """
        synthesis, wiener, measured = self.subspace.synthesis, self.wiener, self.subspace.measured
        share = wiener.noise / (wiener.geometry + wiener.noise + 1e-30)
        removed = removed * share.astype(np.float32)[:, None, None]
        if measured.all() and len(synthesis) == len(cube):
            return {}
        outside = mode_product(synthesis, cube - removed * ~measured[:, None, None])
        np.subtract(seen.cube, outside, out=outside)
        sigma = np.maximum(self.noise.sigma, 1e-4)
        bands = sorted(masks := rare_features(outside, sigma, self.noise.correlation, seen.trusted))
        inside = mode_product(synthesis[bands] * measured, removed)
        return {
            band: (outside[band] + part) * masks[band]
            for band, part in zip(bands, inside, strict=True)
        }


def _blend_weight(unexplained: float, bands: int, pixels: int, tuning: Tuning) -> float:
    """The share of cubic upsampling in the result: it grows as the unexplained share over n pixels.

    A fit to a handful leaves less misfit than there is. And where next to nothing agrees, neither
    the PSF nor the position is known well enough to undo the blur in full.
    """
    if pixels < tuning.few_pixels:
        return 1.0
    spare = max(1 - 2 * (bands + 3) / pixels, 1e-3)
    blend_weight = shrinkage(min(unexplained / spare**2, 1)) * tuning.few_pixels / pixels
    blend_weight = min(blend_weight + tuning.blind_blend * unexplained**4, 1)
    return blend_weight if blend_weight > 0.02 else 0.0


def _denoised(denoiser: Denoiser | None, fine: np.ndarray) -> np.ndarray:
    """Only the reference date is denoised; the regression averages the noise of further ones."""
    if denoiser is None:
        return fine
    own = len(denoiser.whiten)
    return (
        denoiser(fine) if own == len(fine) else np.concatenate([denoiser(fine[:own]), fine[own:]])
    )
