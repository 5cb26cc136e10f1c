"""A Wiener filter that separates real ground from noise in the residual X - D G of the guide.

For each component, the residual's power at spatial frequency f is modelled as

    real * H(f)^2 |f|^-slope  +  noise(f)  +  geometry

Whatever is really on the ground has passed through the PSF, whose MTF is H. The cube's noise has
not, and nor have the errors of its resampling, which are taken as white. The Wiener filter keeps
the first term's share. Between two dates that is nearly all; on one date it is next to none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from cmlptr_geo.method.numerics.filters import fill_holes, smooth
from cmlptr_geo.method.numerics.statistics import REDUNDANCY
from cmlptr_geo.method.spatial.degradation import Degradation
from cmlptr_geo.method.spectral.noise import CubeNoise
from cmlptr_geo.method.spectral.subspace import Subspace

# In cycles for each coarse pixel.
_RINGS = np.array([0.012, 0.05, 0.1, 0.16, 0.23, 0.31, 0.4, 0.5, 0.6, 0.72])
_KNOTS = np.linspace(0, 0.71, 72)
_ALWAYS_KEPT, _BROADER, _MOST_KEPT = 0.02, 2.0, 0.15
_SLOPES = np.array([0.5, 1.5, 2.5])
# No model is exact, so a ring counts as at most this many observations.
_MOST_EVIDENCE = 100
_LEAST_RESAMPLING_ERROR = 0.05
_SIGNIFICANT = 3.0  # standard deviations


@dataclass(frozen=True)
class Wiener:
    gains: np.ndarray  # (R, knots): by radial frequency
    real: np.ndarray  # (R,): variances of the residual's three parts, broad scales left out
    noise: np.ndarray
    geometry: np.ndarray
    unexplained: np.ndarray  # (2,): real residual over guide power, at middle and finest scales
    stretch: np.ndarray  # (2,): of frequencies down and across, which makes the MTF round

    @classmethod
    def fit(
        cls,
        cube: np.ndarray,
        residual: np.ndarray,
        usable: np.ndarray,
        degradation: Degradation,
        noise: CubeNoise,
        subspace: Subspace,
    ) -> Wiener:
        """From the sample's (R, window, h, w) components and their residual.

        Whittle's likelihood is summed over a grid of models, and the gains are averaged over the
        posterior, which steadies them in a small scene.
        """
        widths = np.array([psf.fwhm for psf in degradation.psf]) / degradation.step
        stretch = widths / np.sqrt(np.square(widths).mean())
        powers, counts = _periodogram(
            np.concatenate([cube, residual, cube - residual]), usable, stretch
        )
        whole, power, guide = np.split(powers + 1e-20, 3)
        down, across = np.meshgrid(*[(np.arange(48) + 0.5) / 96] * 2, indexing="ij")
        radius = np.hypot(stretch[0] * down, stretch[1] * across).ravel()
        members = _rings(radius) / _rings(radius).sum(0)
        middles, signal = radius @ members, _blurred_spectra(degradation, down, across) @ members
        colour = noise.spectrum(down, across).ravel() @ members
        shapes = np.array(
            [
                colour,
                colour * np.minimum(middles / 0.35, 1) ** 2,
                *np.exp(-np.outer([2, 4], middles**2)),
            ]
        )
        real = 2.0 ** np.arange(-14, 4, 0.5)[:, None, None] * signal / signal[:, 3:4]
        real = real.reshape(-1, 1, 1, len(middles))
        geometry = np.concatenate([[0], 2.0 ** np.arange(-11, 1, 0.5)])[:, None, None] * shapes

        variance = np.square(subspace.analysis) @ noise.sigma**2
        # Resampling errs in proportion to each component's own detail.
        detail = np.maximum(whole[:, 3] - variance * colour[3], 0.1 * whole[:, 3])
        unit = np.maximum(power[:, 3], 1e-3 * variance)
        evidence = 1 / (2 * REDUNDANCY / np.maximum(counts, 1e-9) + 1 / _MOST_EVIDENCE)

        def totals(k: int) -> np.ndarray:
            return (real + (detail[k] * geometry + variance[k] * colour) / unit[k]).astype("f4")

        likelihoods = []
        for k, seen in enumerate((power / unit[:, None]).astype("f4")):
            total = totals(k)
            cost = (np.log(total) + seen / total) @ evidence
            likelihoods.append(np.exp(cost.min() - cost, dtype=float))
        # All components share that proportion, to within a factor of about 1.5.
        alike = np.exp(-0.5 * (np.subtract.outer(*[np.arange(len(geometry))] * 2) / 1.2) ** 2)
        alike[0, 1:] = alike[1:, 0] = 0
        alike /= alike.sum(1, keepdims=True)
        shared = np.log(alike @ np.sum(likelihoods, 1)[subspace.measured] + 1e-30).sum(0)
        # Resampling errs by a good part of the finest detail. A smaller misfit has another cause.
        resampling_error = (
            geometry[..., 6] * detail[subspace.measured].sum() / whole[subspace.measured, 6].sum()
        )
        shared[(resampling_error > 0) & (resampling_error < _LEAST_RESAMPLING_ERROR)] = -np.inf
        prior = alike.T @ np.exp(shared - shared.max()) + 1e-30

        gains, parts, kept = [], [], []
        finest = _rings(radius).mean(0) * np.minimum(middles / 0.3, 1) ** 4
        for k, likelihood in enumerate(likelihoods):
            belief = likelihood * prior
            belief /= belief.sum()
            gain = np.tensordot(belief, real / totals(k), 3)
            kept.append(gain * power[k])
            gains.append(np.exp(np.interp(_KNOTS, middles, np.log(gain))))
            geometric = np.tensordot(belief.sum(0), geometry.max(2), 2)
            parts.append(
                [unit[k] * belief.sum((1, 2)) @ real[:, 0, 0] @ finest, detail[k] * geometric]
            )
        real_part, geometric = np.transpose(parts)
        missed, offered = (np.array(p)[subspace.measured].sum(0) for p in (kept, guide))
        ratios = [
            missed[rings].sum() / offered[rings].sum() for rings in (slice(2, 5), slice(5, 8))
        ]
        # What is left of the finest detail, where most was removed, is only the model's guess.
        measured = missed[5:8].sum() / power[subspace.measured, 5:8].sum()
        ratios[1] = ratios[0] + (ratios[1] - ratios[0]) * np.sqrt(measured)
        # Broad scales are the cube's in any case, and the more so the more the images differ.
        broad = _ALWAYS_KEPT + _BROADER * ratios[0]
        table = np.maximum(gains, np.exp(-((_KNOTS / min(broad, _MOST_KEPT)) ** 2))).astype(
            np.float32
        )
        return cls(table, real_part, variance, geometric, np.array(ratios), stretch)

    @property
    def fall(self) -> float:
        """How much less the fine image says within a coarse pixel than the guide takes it to.

        A regression shrinks detail by 1 / (1 + r), for the ratio r of residual to guide. That ratio
        grows with frequency, and is extrapolated here.
        """
        middle, finest = self.unexplained
        return float(
            max(1 - (1 + middle) / (1 + finest * max(finest / (middle + 1e-3), 1) ** 1.5), 0)
        )

    def reordered(self, order: np.ndarray) -> Wiener:
        parts = {
            name: getattr(self, name)[order] for name in ("gains", "real", "noise", "geometry")
        }
        return replace(self, **parts)

    def __call__(self, residual: np.ndarray, contrast: np.ndarray | float) -> np.ndarray:
        """The real part of a residual without holes. `contrast` is the local one over the usual.

        Where far more is removed than noise and geometry can account for, as at a change that the
        sample did not show, it is put back.
        """
        height, width = residual.shape[1:]
        shape = [fft.next_fast_len(size, real=True) for size in (height, width)]
        padded = np.pad(
            residual, [(0, 0), (0, shape[0] - height), (0, shape[1] - width)], "symmetric"
        )
        knots = np.rint(_radius(padded.shape[1:], self.stretch) / _KNOTS[1]).astype(np.intp)
        spectra = fft.dctn(padded, axes=(1, 2))
        spectra *= self.gains.take(knots, 1)
        kept = fft.idctn(spectra, axes=(1, 2), overwrite_x=True)[:, :height, :width]
        removed = residual - kept
        noise, geometry = (v.astype(np.float32)[:, None, None] for v in (self.noise, self.geometry))
        # Smoothing leaves 14% of white noise's variance, and up to twice that of resampled noise.
        usual = np.float32(0.28) * (noise + geometry * np.maximum(contrast, 1, dtype=np.float32))
        found = smooth(np.square(smooth(removed))) + np.float32(1e-30)
        removed *= np.maximum(1 - _SIGNIFICANT**2 * usual / found, 0)
        return np.add(kept, removed, out=removed)


def _radius(shape: tuple[int, ...], stretch: np.ndarray) -> np.ndarray:
    """The frequency of each coefficient of a discrete cosine transform."""
    return np.hypot(
        *np.ix_(
            *(np.arange(size) * by / (2 * size) for size, by in zip(shape, stretch, strict=True))
        )
    )


def _rings(radius: np.ndarray) -> np.ndarray:
    return np.digitize(radius.ravel(), _RINGS)[:, None] == np.arange(1, len(_RINGS))


def _periodogram(
    maps: np.ndarray, usable: np.ndarray, stretch: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each map's mean power in each ring, and the number of observations there."""
    total, counts = np.zeros((len(maps), len(_RINGS) - 1)), np.zeros(len(_RINGS) - 1)
    for values, mask in zip(maps.swapaxes(0, 1), usable, strict=True):
        for box in ndimage.find_objects(mask.astype(np.uint8)):
            inner, inside = values[:, *box], mask[box]
            inner = fill_holes(inner - inner[:, inside].mean(1)[:, None, None], inside)
            members = _rings(_radius(inside.shape, stretch))
            spectra = fft.dctn(inner, axes=(1, 2), norm="ortho")
            total += np.square(spectra).reshape(len(spectra), -1) @ members
            counts += members.sum(0) * inside.mean()
    return total / np.maximum(counts, 1e-9), counts


def _blurred_spectra(degradation: Degradation, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """For each slope, a power law's spectrum after the PSF and the aliasing of sampling."""
    total = np.zeros((len(_SLOPES), down.size))
    for alias in (0, 0), (1, 0), (0, 1), (1, 1):
        u, v = np.abs(down[:, 0] - alias[0]), np.abs(across[0] - alias[1])
        mtf = [
            psf.mtf(f / step) * (f <= step / 2)
            for psf, f, step in zip(degradation.psf, (u, v), degradation.step, strict=True)
        ]
        total += np.outer(*mtf).ravel() ** 2 * np.hypot(u[:, None], v).ravel() ** -_SLOPES[:, None]
    return total + 1e-12
