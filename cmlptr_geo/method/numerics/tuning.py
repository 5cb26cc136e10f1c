"""The method's weights and sizes that were chosen by trial rather than derived."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

# Below this share, what one image lacks of the other is mostly noise and errors of calibration.
_SLIGHT = 0.003


def shrinkage(share: Any) -> Any:
    """The shrinkage of detail of which this `share` of the variance is unexplained.

    It is sqrt(share), the unexplained share of the amplitude, but falls to zero faster for a small
    share, which is mostly noise.
    """
    return share / (share + _SLIGHT) ** 0.5


@dataclass(frozen=True)
class Tuning:
    """One set serves all scenes. Zero turns a part off, which is how the ablation works.

    docs/method.md gives what each costs if it is halved or doubled.
    """

    field_gain: float = 0.3  # share of a scene's misfit that a dense field must remove
    band_geometry: bool = True  # position and PSF by wavelength
    nearest: bool = True  # the correction of nearest-neighbour resampling
    regions: bool = True  # models of their own for unusual places
    psf_bias: float = 0.12  # by which the PSF's width is overstated where nothing agrees
    change_threshold: float = 6.0  # in usual misfits
    denoiser_classes: int = 8
    kernels: int = 112
    kernel_width: float = 2.3  # in spreads of the scene's colours
    kernel_signal: float = 7.0  # most variance that kernels may explain, over what they leave
    kernel_trust: float = 0.8  # the blur hides some of the kernels' errors from the fit
    context: int = 6  # components of the fine image whose slopes and curvatures count
    wiener: bool = True
    least_refined: float = 0.002  # share of all detail that a component must miss, to be refined
    local_components: int = 6  # of the fine image, in the local regression
    local_prior: float = 2.0  # variance of its weights, over that of its misfit
    attenuation: float = 1.05  # of the finest detail, for each unit of `shrinkage`
    already_shrunk: float = 0.8  # share of that which is spared where nothing agrees
    brovey: float = 0.3  # share of multiplicative detail, from a panchromatic band
    edge_rounds: int = 3
    edge_contrast: float = 0.5  # squared step, over its mean, that counts as one more pixel
    edge_radius: float = 0.35  # in coarse pixels
    prior_steps: int = 1
    prior_weight: float = 5.0  # of NMS-t-CTV, for components scaled to a residual of 1
    few_pixels: int = 25  # of the cube, too few to learn anything from if the images differ
    blind_blend: float = 0.2  # share of plain upsampling, where nothing agrees
    positive: bool = True
