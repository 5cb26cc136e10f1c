"""Products as their makers ship them, each opened as the same lazy, labelled DataArray."""

from cmlptr_geo.readers.arrays import input_files
from cmlptr_geo.readers.bands.responses import load_responses, response_bands
from cmlptr_geo.readers.given import dates_of
from cmlptr_geo.readers.lazy import Reader, window_reader
from cmlptr_geo.readers.opening import StacItem, open_dates, open_pair, open_raster
from cmlptr_geo.readers.stacking.dates import one_image
from cmlptr_geo.readers.windows import WindowReader

__all__ = [
    "Reader",
    "StacItem",
    "WindowReader",
    "dates_of",
    "input_files",
    "load_responses",
    "one_image",
    "open_dates",
    "open_pair",
    "open_raster",
    "response_bands",
    "window_reader",
]
