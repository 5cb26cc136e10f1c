"""Write a Zarr store. Each worker stores its own tiles, so all must see the output's folder."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import dask.array as da
import google_crc32c
import numpy as np
import pyproj
import xarray as xr
from rasterio.crs import CRS

from cmlptr_geo.core.arrays.labelled import label
from cmlptr_geo.core.factors import Tile
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.commit.journal import Record
from cmlptr_geo.writers.commit.target import disk_errors
from cmlptr_geo.writers.computing import Index, Step, cluster_client
from cmlptr_geo.writers.formats import ZARR
from cmlptr_geo.writers.quantise import Storage
from cmlptr_geo.writers.raster import Raster
from cmlptr_geo.writers.streaming import Finished, Progress, stream

VARIABLE = "fused"
_CHUNK_VALUES = 2**21
_CHUNK_BANDS = 8


def write_zarr(
    raster: Raster, path: Path, settings: WriteSettings, progress: Progress | None
) -> None:
    # Zarr's chunks are all of one size, which those of a window are not.
    raster = replace(raster, data=raster.data.rechunk(raster.data.chunksize))
    stream(raster, path, ZARR, settings, partial(_ZarrSink, raster, path), progress)


class _ZarrSink:
    def __init__(self, raster: Raster, target: Path, folder: Path, storage: Storage) -> None:
        self._raster, self._target, self._storage = raster, target, storage
        self._path = folder / "store"
        count, height, width = map(int, raster.data.chunksize)
        # A few bands a chunk, so that showing one does not mean reading all.
        if raster.data.numblocks[0] == 1:
            count = min(count, _CHUNK_BANDS, max(1, _CHUNK_VALUES // (height * width)))
        self._chunk = (count, height, width)

    def restore(self, records: list[Record]) -> list[Record]:
        if not (self._path / ".zmetadata").exists():
            self._create()
        _check_workers_see(self._path / ".zmetadata", self._target, self._raster.scheduler)
        return [record for record in records if self._holds(record["chunks"])]

    def _holds(self, checksums: dict[str, int]) -> bool:
        folder = self._path / VARIABLE
        return all(
            (folder / name).exists() and google_crc32c.value((folder / name).read_bytes()) == value
            for name, value in checksums.items()
        )

    def _create(self) -> None:
        """Everything but the pixels, in Zarr's format 2, which old and new readers alike know."""
        raster, storage = self._raster, self._storage
        nothing = da.empty(raster.data.shape, dtype="float32", chunks=-1)
        array = label(
            nothing, raster.bands, raster.transform, raster.crs, raster.tags, time=raster.time
        )
        # As an attribute, it lets plain `open_zarr` find the CRS.
        array.attrs["grid_mapping"] = array.encoding["grid_mapping"]
        if raster.crs:
            _describe_axes(array, raster.crs)
        array.encoding = {
            "chunks": self._chunk,
            "dtype": storage.dtype,
            "_FillValue": storage.nodata,
            "compressors": [_codec()],
        }
        if storage.dtype == "int16":
            array.encoding["scale_factor"] = storage.scale
        dataset = array.to_dataset(name=VARIABLE).assign_attrs(raster.tags)
        dataset.to_zarr(self._path, mode="w", compute=False, zarr_format=2, consolidated=True)
        if raster.crs:
            (self._path / "pam.aux.xml").write_text(_crs_for_gdal(raster.crs), "utf-8")

    def step(self, corner: Index) -> Step:
        folder = self._path / VARIABLE
        return partial(_write_tile, folder, self._target, self._chunk, self._storage, corner)

    def store(self, result: dict[str, int]) -> Record:
        return {"chunks": result}

    def finish(self, records: list[Record]) -> Finished:
        return Finished(self._path)


def _describe_axes(array: xr.DataArray, crs: CRS) -> None:
    """CF's attributes, by which netCDF software and GDAL know the map's axes."""
    for axis in pyproj.CRS(crs).cs_to_cf():
        if (name := axis["axis"].lower()) in array.coords:
            array[name].attrs.update(axis)


def _crs_for_gdal(crs: CRS) -> str:
    """GDAL's other place for it, the attribute _CRS, is a table, which netCDF cannot hold."""
    axes = [3, 2] if pyproj.CRS(crs).cs_to_cf()[0]["axis"] == "X" else [2, 3]
    system = f'<SRS dataAxisToSRSAxisMapping="{axes[0]},{axes[1]}">{escape(crs.to_wkt())}</SRS>'
    return f'<PAMDataset><Array name="/{VARIABLE}">{system}</Array></PAMDataset>\n'


def _codec() -> Any:
    from numcodecs import Blosc

    return Blosc("zstd", 1, Blosc.SHUFFLE)


def _write_tile(
    folder: Path, target: Path, chunk: Index, storage: Storage, corner: Index, tile: Tile | None
) -> dict[str, int]:
    """Store a tile's chunks, and return their checksums by file name. Empty ones need no file."""
    checksums: dict[str, int] = {}
    if tile is None:
        return checksums
    for first in range(0, tile.shape[0], chunk[0]):
        stored = storage.stored(tile[first : first + chunk[0], :, :], chunk[1:])
        if storage.is_empty(stored):
            continue
        if missing := chunk[0] - len(stored):
            stored = np.pad(stored, ((0, missing), (0, 0), (0, 0)))
        data = _codec().encode(np.ascontiguousarray(stored))
        name = ".".join(map(str, np.add(corner, (first, 0, 0)) // chunk))
        with disk_errors(target):
            (folder / name).write_bytes(data)
        checksums[name] = google_crc32c.value(data)
    return checksums


def _check_workers_see(path: Path, target: Path, scheduler: Any) -> None:
    client = cluster_client(scheduler)
    seen = client.run(os.access, str(path), os.W_OK) if client else {}
    if blind := [worker for worker, writable in seen.items() if not writable]:
        raise CmlptrError(
            f"{len(blind)} of {len(seen)} workers cannot write to {target.parent}; put the Zarr "
            "store on a shared file system, or write a GeoTIFF, which needs none"
        )
