"""The guided method: the cube says what was there, and the fine image only offers detail."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.guided.denoiser import Denoiser
from cmlptr_geo.guided.features import Features
from cmlptr_geo.guided.guide import Guide, fit_weights
from cmlptr_geo.guided.local import LocalModel, unexplained_share
from cmlptr_geo.guided.observed import Observed
from cmlptr_geo.guided.positive import Positivity
from cmlptr_geo.guided.rare import rare_features
from cmlptr_geo.guided.residual import EdgeFilter, spread, squared_steps, with_low_rank_gradients
from cmlptr_geo.guided.wiener import Wiener
from cmlptr_geo.numerics.filters import (
    energy,
    fill_holes,
    high_pass,
    local_mean,
    smooth,
    stack_windows,
)
from cmlptr_geo.numerics.statistics import least_squares, robust_weights, thinned
from cmlptr_geo.numerics.tuning import Tuning, mistrust
from cmlptr_geo.solver.operators import mix
from cmlptr_geo.spatial.sampling import Sampling
from cmlptr_geo.spectral.noise import CubeNoise, fine_noise
from cmlptr_geo.spectral.subspace import Subspace

_PIXELS = 20_000
# The guide's error lies mostly in the leading components, so only they get the costly steps.
_LEADING, _ITERATED = 8, 3


@dataclass(frozen=True)
class Radiometry:
    """What calibration tells the method, in standardised units."""

    response: np.ndarray  # (M, B): of the leading date's bands that lie in the cube's range
    cube_zero: np.ndarray  # (B,): the values that stand for no light
    fine_zero: np.ndarray  # (M,): for all bands of the leading date
    cube_noise: CubeNoise
    fine_noise: np.ndarray  # (M,)
    relevance: np.ndarray  # for the bands of all dates: how much theirs says of the cube, up to 1


@dataclass(frozen=True)
class Estimate:
    maps: np.ndarray  # (R, H, W) coefficients
    rare: dict[int, np.ndarray]  # (h, w) for some bands: real parts of the cube beyond the maps
    missed: np.ndarray  # (R, h, w): the real detail of the cube that the guide misses
    offered: np.ndarray  # (R, h, w): the detail that the guide has
    texture: np.ndarray  # (H, W): local mean square of the fine image's detail, over the usual

    def explained(self, sampling: Sampling) -> np.ndarray:
        """(H, W): the share of the cube's detail nearby that the guide explains."""
        return 1 - sampling.interpolate(unexplained_share(self.offered, self.missed)[None])[0]


@dataclass(frozen=True)
class GuidedMethod:
    """The coefficient maps are

        A = G + L - t * finest(G + L) + spread(real part of (X - D G))

    for the guide G, its local correction L, and the local share t of detail that G leaves
    unexplained. Where the fine image has nothing to offer, A falls to the deblurred cube.
    """

    subspace: Subspace
    noise: CubeNoise
    denoiser: Denoiser | None
    guide: Guide
    wiener: Wiener
    local: LocalModel
    positivity: Positivity
    texture: float  # the usual mean square of the local components' fine detail
    finer: float  # and that over the mean square of their coarse detail
    step: float  # the usual mean square of their steps between neighbouring pixels
    contrast: float  # and of the guide's coarse detail
    caution: float  # the share of plain upsampling in the result
    tuning: Tuning

    @classmethod
    def fit(
        cls, seen: Sequence[Observed], radiometry: Radiometry, rank: int | None, tuning: Tuning
    ) -> GuidedMethod:
        own, masks = len(radiometry.fine_noise), [part.plain for part in seen]
        images = [(part.fine[:own], mask) for part, mask in zip(seen, masks, strict=True)]
        denoiser = Denoiser.fit(images, radiometry.fine_noise, tuning.denoiser_classes)
        fines = [_denoised(denoiser, part.fine) for part in seen]
        pixels = _sampled(fines, masks)[:own]
        mean = pixels.mean(1)
        dark = np.minimum(np.quantile(pixels, 0.02, axis=1), mean - 0.5)
        features = Features.fit(
            pixels, radiometry.fine_zero.clip(mean - 30, dark), len(fines[0]), tuning
        )
        inputs = stack_windows(
            [part.sampling.degrade(features(fine)) for part, fine in zip(seen, fines, strict=True)]
        )
        cube = stack_windows([part.cube for part in seen])
        usable = stack_windows([part.clean for part in seen])
        if not usable.any():
            usable = stack_windows([part.cube_valid for part in seen])

        bands = high_pass(inputs[features.groups[0]], usable)[:, usable]
        missed, weight = _linear_misfit(
            bands, high_pass(cube, usable)[:, usable], usable, radiometry.cube_noise.sigma
        )
        subspace = Subspace.fit(
            cube[:, usable], missed, radiometry.response, radiometry.cube_noise.sigma, rank
        )
        targets = mix(subspace.analysis, cube)
        # Learnt on denoised bands, the weights would grow to undo the denoising.
        raw = inputs.copy()
        raw[: len(bands)] = stack_windows([part.sampling.degrade(part.fine) for part in seen])
        linear, beyond = fit_weights(
            features, raw, targets, usable, weight, _noise_shares(seen, own), tuning
        )
        plain = mix(linear, inputs)
        account = (usable, seen[0].sampling, radiometry.cube_noise, subspace)
        measured = subspace.measured
        real = Wiener.fit(targets, targets - plain, *account).real[measured].sum()
        share = real / (real + energy(high_pass(plain[measured], usable))[usable].mean() + 1e-20)
        weights = linear + np.float32(max(1 - mistrust(share), 0)) * beyond
        predicted = mix(weights, inputs)
        bias = (targets - predicted)[:, usable].mean(1)
        residual = targets - predicted - bias[:, None, None, None]
        windows = list(zip(residual.swapaxes(0, 1), usable, strict=True))
        wiener = Wiener.fit(targets, residual, *account)
        if not tuning.wiener:
            wiener = replace(wiener, gains=np.ones_like(wiener.gains))

        order = np.argsort(-wiener.real, kind="stable")
        subspace, wiener = subspace.reordered(order), wiener.reordered(order)
        unit = np.ones(usable.shape[1:], np.float32)
        real = stack_windows(
            [wiener(fill_holes(part[order], mask), unit) for part, mask in windows]
        )
        real = high_pass(real[:_LEADING], usable)[:, usable]
        local = LocalModel.fit(
            bands, radiometry.relevance, real, tuning.local_components, tuning.local_prior
        )
        components = [mix(local.components, fine) for fine in fines]
        within = [
            energy(part.sampling.detail(c))[None] for part, c in zip(seen, components, strict=True)
        ]
        texture = float(_sampled(within, masks).mean()) + 1e-20
        return cls(
            subspace,
            radiometry.cube_noise,
            denoiser,
            Guide(features, weights[order], bias[order]),
            wiener,
            local,
            Positivity.fit(cube[:, usable], radiometry.cube_zero, subspace.synthesis, wiener.real),
            texture,
            texture / len(local.components),
            float(_sampled([squared_steps(each) for each in components], masks).mean()) + 1e-20,
            float(energy(high_pass(predicted, usable))[usable].mean()) + 1e-20,
            _caution(share, int(usable.sum()), len(bands), tuning),
            tuning,
        )

    @property
    def explained(self) -> float:
        """The share of the cube's real detail, between its pixels, that the guide explains."""
        return self.contrast / (self.contrast + float(self.wiener.real.sum()))

    def __call__(self, seen: Observed, gamma: float) -> Estimate:
        sampling, trusted, tuning = seen.sampling, seen.trusted, self.tuning
        fine = _denoised(self.denoiser, seen.fine)
        maps = self.guide(fine)
        coarse = sampling.degrade(maps)
        offered = high_pass(coarse, trusted)
        residual = fill_holes(mix(self.subspace.analysis, seen.cube) - coarse, trusted)
        real = self.wiener(residual, smooth(energy(offered)) / np.float32(self.contrast))
        missed = high_pass(real, trusted)
        coarse += real
        rare = self._rare(seen, coarse, residual - real)

        components = mix(self.local.components, fine)
        between = sampling.degrade(components)
        within = components - sampling.deblur(between)
        texture = smooth(energy(within)) / np.float32(self.texture)
        leading = maps[:_LEADING]
        if tuning.local_prior:
            between = high_pass(between, trusted)
            leading += self.local.correction(sampling, between, within, missed[:_LEADING])
        measured = self.subspace.measured
        share = unexplained_share(offered[measured], missed[measured])
        share = np.float32(tuning.attenuation) * (mistrust(share) + np.float32(self.wiener.fall))
        share = sampling.interpolate(np.minimum(share, 1)[None])
        leading -= share * (
            leading - smooth(leading, max(1, round(np.log2(0.7 * min(sampling.step)))))
        )

        real[:_LEADING] = coarse[:_LEADING] - sampling.degrade(leading)
        steps = squared_steps(components) / np.float32(tuning.edge_contrast * self.step)
        variance = np.sqrt(texture + np.float32(0.3)) ** np.float32(0.5)
        variance *= 1 + 3 * seen.inexact.astype(np.float32)
        edges = EdgeFilter(steps, tuning.edge_reach * min(sampling.step))
        placed = spread(sampling, real[:_LEADING], edges, variance, tuning.edge_rounds)
        if tuning.prior_steps:
            size = np.sqrt(self.wiener.real[:_ITERATED, None, None] + 1e-20, dtype=np.float32)
            placed[:_ITERATED] = size * with_low_rank_gradients(
                sampling,
                placed[:_ITERATED] / size,
                components[0],
                gamma,
                tuning.prior_weight,
                tuning.prior_steps,
            )
        leading += placed
        real[:_LEADING] -= sampling.degrade(placed)
        maps += sampling.deblur(real)
        if self.caution:
            plain = sampling.cubic(
                fill_holes(mix(self.subspace.analysis, seen.cube), seen.cube_valid)
            )
            maps += np.float32(self.caution) * (plain - maps)
        if tuning.positive:
            self.positivity(sampling, maps, seen.cube)
        return Estimate(maps, rare, missed, offered, texture)

    def _rare(
        self, seen: Observed, coarse: np.ndarray, removed: np.ndarray
    ) -> dict[int, np.ndarray]:
        """Errors of geometry are no rare feature, so their share of what was `removed` stays out."""
        geometric = self.wiener.geometry / (self.wiener.geometry + self.wiener.noise + 1e-30)
        coarse = coarse + geometric.astype(np.float32)[:, None, None] * removed
        leftover = mix(self.subspace.synthesis, coarse)
        np.subtract(seen.cube, leftover, out=leftover)
        sigma = np.maximum(self.noise.sigma, 1e-4).astype(np.float32)
        leftover *= seen.trusted / sigma[:, None, None]
        masks = rare_features(leftover, self.noise.correlation)
        return {band: leftover[band] * mask * sigma[band] for band, mask in sorted(masks.items())}


def _caution(unexplained: float, pixels: int, bands: int, tuning: Tuning) -> float:
    """Whatever is estimated from n pixels errs in proportion to their misfit over n.

    A fit to a handful leaves less misfit than there is, and all of it is then assumed.
    """
    if pixels < tuning.few_pixels:
        return 1.0
    spare = max(1 - 2 * (bands + 3) / pixels, 1e-3)
    caution = min(
        mistrust(min(unexplained / spare**2, 1)) * tuning.few_pixels / pixels
        + 0.2 * unexplained**4,
        1,
    )
    return caution if caution > 0.02 else 0.0


def _denoised(denoiser: Denoiser | None, fine: np.ndarray) -> np.ndarray:
    if denoiser is None:
        return fine
    own = len(denoiser.whiten)
    return (
        denoiser(fine) if own == len(fine) else np.concatenate([denoiser(fine[:own]), fine[own:]])
    )


def _noise_shares(seen: Sequence[Observed], own: int) -> np.ndarray:
    """The noise's share of the fine detail, in the bands of further dates: they are not denoised."""
    shares = np.zeros(len(seen[0].fine))
    if own < len(shares):
        masks, others = [part.plain for part in seen], [part.fine[own:] for part in seen]
        details = [part.sampling.detail(fine) for part, fine in zip(seen, others, strict=True)]
        noise = fine_noise(list(zip(others, masks, strict=True)))
        shares[own:] = np.minimum(
            noise**2 / (np.square(_sampled(details, masks)).mean(1) + 1e-20), 1
        )
    return shares


def _sampled(images: Sequence[np.ndarray], masks: Sequence[np.ndarray]) -> np.ndarray:
    places = (thinned(np.flatnonzero(mask), _PIXELS // len(masks)) for mask in masks)
    return np.hstack(
        [im.reshape(len(im), -1)[:, at] for im, at in zip(images, places, strict=True)]
    )


def _linear_misfit(
    bands: np.ndarray, cube: np.ndarray, usable: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What a robust linear fit leaves of the cube's (B, n) detail, and each pixel's weight."""

    def nearby(values: np.ndarray) -> np.ndarray:
        image = np.zeros(usable.shape, np.float32)
        image[usable] = values
        return local_mean(image, usable)[usable]

    weight, contrast = np.ones(cube.shape[1], np.float32), np.sqrt(nearby(energy(bands)))
    for _ in range(2):
        left = (
            cube
            - least_squares(bands * np.sqrt(weight), cube * np.sqrt(weight)).astype(np.float32)
            @ bands
        )
        # Every band counts alike, but for those that hold little except noise.
        scale = np.square(left).mean(1) + noise**2 + 1e-20
        weight = robust_weights(nearby(1 / scale @ np.square(left)), contrast).astype(np.float32)
        weight /= weight.mean()
    return left * np.sqrt(weight), weight
