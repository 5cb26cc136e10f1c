"""Files, catalogue items and arrays, each opened as the same lazy image."""

from cmlptr_geo.readers.accounting import account_of
from cmlptr_geo.readers.bands.responses import load_responses, response_bands
from cmlptr_geo.readers.image import InputImage, input_files, window_reader
from cmlptr_geo.readers.lazy import Reader
from cmlptr_geo.readers.opening import (
    ImageLike,
    open_cube,
    open_images,
    open_pair,
    open_raster,
)
from cmlptr_geo.readers.windows import WindowReader

__all__ = [
    "ImageLike",
    "InputImage",
    "Reader",
    "WindowReader",
    "account_of",
    "input_files",
    "load_responses",
    "open_cube",
    "open_images",
    "open_pair",
    "open_raster",
    "response_bands",
    "window_reader",
]
