"""The tags of an output that is on disk already, finished or not."""

from __future__ import annotations

import json
import math
from contextlib import suppress
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import RasterioError

from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.writers.commit.journal import unfinished_run
from cmlptr_geo.writers.formats import ZARR, format_of
from cmlptr_geo.writers.metadata.sidecars import parts_of


def stored_tag(path: Path, name: str) -> str | None:
    """A tag of the unfinished run at `path`, or else of the finished output, if there is either."""
    identity = unfinished_run(path)
    if identity is None:
        return finished_tags(path).get(name)
    value = identity.get(name.removeprefix("cmlptr_"))
    return value if value is None or isinstance(value, str) else json.dumps(value)


def finished_tags(path: Path) -> dict[str, str]:
    """None of them if the output is missing, unreadable or cut short."""
    with (
        suppress(OSError, ValueError, RasterioError),
        ignoring(Warning),
    ):
        if format_of(path) is ZARR:
            return dict(json.loads((path / ".zattrs").read_bytes()))
        if path.is_file() and all(map(_is_whole, [path, *parts_of(path)])):
            with rasterio.open(path) as file:
                return file.tags() | file.tags(ns="ENVI")
    return {}


def _is_whole(path: Path) -> bool:
    """A copy that broke off keeps its tags, but loses blocks. Each tile ends with the last band."""
    size = path.stat().st_size
    with rasterio.open(path) as file:
        if file.driver == "ENVI":
            return size == math.prod(file.shape) * file.count * np.dtype(file.dtypes[0]).itemsize

        def end(row: int, column: int) -> int:
            items = (f"BLOCK_{name}_{column}_{row}" for name in ("OFFSET", "SIZE"))
            return sum(int(file.get_tag_item(item, "TIFF", file.count) or 0) for item in items)

        return all(end(*block) <= size for block, _ in file.block_windows(file.count))
