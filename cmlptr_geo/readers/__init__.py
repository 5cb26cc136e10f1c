"""Products as their makers ship them, each opened as the same lazy, labelled DataArray."""

from cmlptr_geo.readers.arrays import input_files, stack
from cmlptr_geo.readers.opening import open_pair, open_raster, window_reader
from cmlptr_geo.readers.responses import load_responses, response_bands
from cmlptr_geo.readers.windows import WindowReader

Reader = WindowReader

__all__ = [
    "Reader",
    "WindowReader",
    "input_files",
    "load_responses",
    "open_pair",
    "open_raster",
    "response_bands",
    "stack",
    "window_reader",
]
