"""The report's pictures, as lossless images inside data URLs."""

from __future__ import annotations

import base64
import io
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from PIL import Image

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.quality import pictures
from cmlptr_geo.quality.report.excerpt import Excerpt

# Shortwave infrared is where fusion has most to infer, so it is shown if the cube has it.
_SHORTWAVE = (1650.0, 850.0, 650.0)
_NEAR_INFRARED = (850.0, 650.0, 560.0)
_NEAR_ENOUGH = 45.0  # nm
_TRUE = "True colour"
# Channels this alike, as in reflectance, share one stretch, which keeps their hues natural.
_BALANCED = 1.6
_HEADROOM = (-0.03, 0.15)
_GAMMA = 0.8
_SCALE, _LEVELS = "magma", 64
_FLAG = (0, 229, 255, 255)


@dataclass(frozen=True)
class Composite:
    title: str
    bands: list[int]
    before: str
    after: str


@dataclass(frozen=True)
class UncertaintyMap:
    error: str
    flags: str
    scale: list[str]  # colours, from no error to `largest`
    largest: float
    overall: float
    flagged: float  # a share of the pixels with data


@dataclass(frozen=True)
class DetailMap:
    used: str
    scale: list[str]  # colours, from none to all
    overall: float


def composites(excerpt: Excerpt, bands: Bands) -> list[Composite]:
    """True and false colour, each with one stretch for before and after."""
    result = []
    for title, chosen in _colours(bands).items():
        before, after = excerpt.cube(chosen), excerpt.fused[chosen]
        limits = pictures.stretch_limits(after)
        if title == _TRUE and limits[:, 1].max() <= _BALANCED * limits[:, 1].min():
            limits[:] = limits.min(), limits.max()
        limits += np.diff(limits) * _HEADROOM
        urls = (
            _data_url(_gamma_corrected(pictures.to_rgba(rgb, limits))) for rgb in (before, after)
        )
        result.append(Composite(title, chosen, *urls))
    return result


def uncertainty_map(excerpt: Excerpt) -> UncertaintyMap:
    error, valid = excerpt.uncertainty[0], excerpt.valid
    flagged = excerpt.uncertainty[1] > 0
    largest = float(f"{np.quantile(error[valid], 0.99):.2g}") or 1.0
    scale = colormaps[_SCALE].resampled(_LEVELS)
    return UncertaintyMap(
        _data_url(scale(error / largest, bytes=True)),
        _data_url(flagged[..., None] * np.array(_FLAG, np.uint8)),
        [to_hex(colour) for colour in scale(np.linspace(0, 1, 9))],
        largest,
        float(np.sqrt(np.square(error[valid], dtype=float).mean())),
        float(flagged[valid].mean()),
    )


def detail_map(excerpt: Excerpt) -> DetailMap:
    used, scale = excerpt.uncertainty[2], colormaps["viridis"].resampled(_LEVELS // 4)
    colours = [to_hex(colour) for colour in scale(np.linspace(0, 1, 9))]
    return DetailMap(_data_url(scale(used, bytes=True)), colours, float(np.nanmean(used)))


def _colours(bands: Bands) -> dict[str, list[int]]:
    """Named triples of bands. A cube without blue, green and red is not called true colour."""

    def matching(wavelengths: tuple[float, ...]) -> list[int] | None:
        chosen = pictures.nearest_bands(bands, wavelengths)
        close = np.abs(bands.wavelength[chosen] - wavelengths).max() <= _NEAR_ENOUGH
        return chosen if close and len(set(chosen)) == 3 else None

    def spread(shares: tuple[float, ...]) -> list[int]:
        wavelengths = np.quantile(bands.wavelength[bands.good], shares)
        return pictures.nearest_bands(bands, wavelengths.tolist())

    true = matching(pictures.TRUE_COLOUR)
    false = matching(_SHORTWAVE) or matching(_NEAR_INFRARED) or spread((0.9, 0.5, 0.1))
    first = {_TRUE: true} if true else {"Shortest waves": spread((0.3, 0.15, 0.02))}
    return {**first, "False colour": false}


def _gamma_corrected(rgba: np.ndarray) -> np.ndarray:
    """Brighter shadows, in which a linear stretch would hide the detail."""
    return np.round(255 * np.linspace(0, 1, 256) ** _GAMMA).astype(np.uint8)[rgba]


def _data_url(rgba: np.ndarray) -> str:
    stream = io.BytesIO()
    Image.fromarray(rgba).save(stream, "WEBP", lossless=True, quality=30, method=2)
    return "data:image/webp;base64," + base64.b64encode(stream.getvalue()).decode()
