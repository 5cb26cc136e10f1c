"""The style that QGIS loads with an output: which bands to show, and their contrast stretch."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import quote
from xml.etree.ElementTree import Comment, Element, SubElement, indent, tostring

import numpy as np

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.factors import Tile
from cmlptr_geo.writers.computing import Index
from cmlptr_geo.writers.metadata.sidecars import STYLE_MARK
from cmlptr_geo.writers.metadata.tags import display_bands
from cmlptr_geo.writers.raster import Raster

STYLE_VERSION = 1
_SAMPLE_PIXELS = 2**13
_PERCENTILES = (2, 98)
_FALSE_COLOUR_PLACES = (5 / 6, 1 / 2, 1 / 6)  # of red, green and blue among the good bands


def shown_bands(bands: Bands) -> list[int]:
    """True colour; else false colour from three bands far apart; else one band in grey."""
    good = np.flatnonzero(bands.good).tolist()
    if len(good) < 3:
        return good[:1] or [0]
    return display_bands(bands) or [good[int(at * len(good))] for at in _FALSE_COLOUR_PLACES]


@dataclass(frozen=True)
class DisplaySampler:
    """Takes the shown bands at every `stride`-th row and column of the image, tile by tile."""

    bands: tuple[int, ...]
    stride: int

    @classmethod
    def of(cls, raster: Raster) -> DisplaySampler:
        _, height, width = raster.data.shape
        stride = math.ceil(math.sqrt(height * width / _SAMPLE_PIXELS))
        return cls(tuple(shown_bands(raster.bands)), stride)

    def sample(self, corner: Index, tile: Tile | None) -> dict[str, list[float]]:
        """The valid values of each band that the tile has, as the journal can hold them."""
        if tile is None:
            return {}
        first, top, left = corner
        own = [band for band in self.bands if 0 <= band - first < tile.shape[0]]
        rows, columns = (slice(-start % self.stride, None, self.stride) for start in (top, left))
        values = np.asarray(tile[:, rows, columns][[band - first for band in own], :, :])
        return {
            str(band): [float(f"{value:.5g}") for value in plane[np.isfinite(plane)]]
            for band, plane in zip(own, values, strict=True)
        }


def qgis_style(bands: Bands, samples: Sequence[Mapping[str, list[float]]], name: str) -> str:
    """The text of the .qml for the file `name`, from the samples of all its tiles."""
    shown = shown_bands(bands)
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    root.append(Comment(f" {STYLE_MARK} {STYLE_VERSION} of {quote(name).replace('-', '%2D')} "))
    renderer = SubElement(SubElement(root, "pipe"), "rasterrenderer", opacity="1", alphaBand="-1")
    if len(shown) == 3:
        renderer.set("type", "multibandcolor")
        channels = [(f"{c}Band", f"{c}ContrastEnhancement") for c in ("red", "green", "blue")]
    else:
        renderer.attrib.update(type="singlebandgray", gradient="BlackToWhite")
        channels = [("grayBand", "contrastEnhancement")]
    for band, (attribute, element) in zip(shown, channels, strict=True):
        renderer.set(attribute, str(band + 1))
        low, high = _limits([value for sample in samples for value in sample.get(str(band), ())])
        stretch = SubElement(renderer, element)
        SubElement(stretch, "minValue").text = f"{low:.6g}"
        SubElement(stretch, "maxValue").text = f"{high:.6g}"
        SubElement(stretch, "algorithm").text = "StretchToMinimumMaximum"
    indent(root)
    return tostring(root, "unicode") + "\n"


def _limits(values: Sequence[float]) -> tuple[float, float]:
    low, high = np.percentile(values or [0], _PERCENTILES)
    return low, high if high > low else low + (abs(low) or 1)
