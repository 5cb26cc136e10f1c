"""Write a raw ENVI file and its header. This process puts each tile's rows in their places."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from urllib.parse import quote

import google_crc32c
import numpy as np
import rasterio

from cmlptr_geo.core.factors import Tile
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.commit.journal import Record
from cmlptr_geo.writers.computing import Index, Step
from cmlptr_geo.writers.formats import ENVI
from cmlptr_geo.writers.metadata.descriptions import envi_header
from cmlptr_geo.writers.metadata.sidecars import DATA_FILE_FIELD, raw_header_path
from cmlptr_geo.writers.metadata.tags import created
from cmlptr_geo.writers.quantise import Storage
from cmlptr_geo.writers.raster import Raster
from cmlptr_geo.writers.streaming import Finished, Progress, stream

_AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}


def write_envi(
    raster: Raster, path: Path, settings: WriteSettings, progress: Progress | None
) -> None:
    stream(raster, path, ENVI, settings, partial(_EnviSink, raster, path), progress)


def _map_info(raster: Raster, probe: Path) -> dict[str, str]:
    """ENVI's words for the position, from a header that GDAL writes for one pixel."""
    with rasterio.Env(GDAL_PAM_ENABLED="NO"):
        created(probe, "ENVI", raster, Storage("int16"), width=1, height=1, count=1).close()
    header = probe.with_suffix(".hdr").read_text("utf-8")
    if raster.crs and raster.crs.is_projected and raster.crs.linear_units == "US survey foot":
        header = header.replace("units=Feet", "units=US Feet")  # or GDAL reads international feet
    return dict(re.findall(r"(?m)^(map info|projection info) = (\{.*\})$", header))


class _EnviSink:
    """A file of the final size, interleaved as its suffix says. Shapes are in its order of axes."""

    def __init__(self, raster: Raster, target: Path, folder: Path, storage: Storage) -> None:
        self.path, self.storage = folder / "raw", storage
        self._raster, self._target = raster, target
        self._interleave = suffix if (suffix := target.suffix.lower()[1:]) in _AXES else "bsq"
        self._axes = _AXES[self._interleave]
        self._shape = tuple(raster.data.shape[axis] for axis in self._axes)
        self._sizes = {
            corner: tuple(sizes[i] for sizes, i in zip(raster.data.chunks, index, strict=True))
            for index, corner in raster.corners().items()
        }

    def restore(self, records: list[Record]) -> list[Record]:
        self.path.touch()
        os.truncate(self.path, int(np.prod(self._shape)) * np.dtype(self.storage.dtype).itemsize)
        return [record for record in records if self._holds(record)]

    def step(self, corner: Index) -> Step:
        return partial(_arranged, self.storage, self._axes, corner, self._sizes[corner])

    def store(self, result: tuple[Index, np.ndarray]) -> Record:
        corner, stored = result
        with self.path.open("r+b") as file:
            for offset, run in self._runs(corner, stored):
                file.seek(offset)
                file.write(run.data)
        return {"corner": corner, "checksum": google_crc32c.value(stored)}

    def finish(self, records: list[Record]) -> Finished:
        raster = self._raster
        # The other tags hold braces, which a header cannot.
        tags = {name: text for name, text in raster.tags.items() if re.fullmatch(r"[\w.:-]+", text)}
        layout = {
            "file type": "ENVI Standard",
            "interleave": self._interleave,
            DATA_FILE_FIELD: quote(self._target.name),
            **_map_info(raster, self.path.with_name("probe")),
            **{name.replace("_", " "): text for name, text in tags.items()},
        }
        header = envi_header(raster, self.storage, layout)
        return Finished(self.path, {raw_header_path(self._target): header})

    def _holds(self, record: Record) -> bool:
        corner = tuple(record["corner"])
        found = np.empty([self._sizes[corner][axis] for axis in self._axes], self.storage.dtype)
        with self.path.open("rb", buffering=0) as file:
            for offset, run in self._runs(corner, found):
                file.seek(offset)
                file.readinto(run.data)
        return google_crc32c.value(found) == record["checksum"]

    def _runs(self, corner: Index, stored: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The pieces of a tile that lie in one stretch of the file each, with their offsets."""
        slow, middle, fast = (corner[axis] for axis in self._axes)
        _, across, length = self._shape
        rows = stored.reshape(len(stored), 1, -1) if stored.shape[2] == length else stored
        for i, plane in enumerate(rows, slow):
            for j, run in enumerate(plane, middle):
                yield ((i * across + j) * length + fast) * stored.itemsize, run


def _arranged(
    storage: Storage, axes: Index, corner: Index, size: Index, tile: Tile | None
) -> tuple[Index, np.ndarray]:
    stored = np.full(size, storage.fill, storage.dtype) if tile is None else storage.stored(tile)
    return corner, np.ascontiguousarray(stored.transpose(axes))
