"""Tell the failures that a user can mend from faults of the program, and word them."""

from __future__ import annotations

from rasterio.errors import RasterioError

from cmlptr_geo.errors import CmlptrError

EXPECTED = (CmlptrError, OSError, RasterioError, MemoryError)


def describe(error: BaseException) -> str:
    """One line that says what went wrong."""
    if isinstance(error, MemoryError):
        text = "out of memory; use a smaller --tile or fewer --workers"
    elif isinstance(error, OSError) and error.filename and error.strerror:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, EXPECTED):
        text = str(error)
    else:
        text = f"{type(error).__name__}: {error}"
    return " ".join(line.strip() for line in text.splitlines())
