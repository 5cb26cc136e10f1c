"""Write a compact output: GeoTIFFs of maps and extras, and a VRT that sums them to bands."""

from __future__ import annotations

import hashlib
import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.commit.journal import Record
from cmlptr_geo.writers.commit.target import check_target, local_path, publish_file, replacing
from cmlptr_geo.writers.compact.transform_code import TransformCode, fit_code
from cmlptr_geo.writers.compact.vrt import vrt_text
from cmlptr_geo.writers.formats import COMPACT, check_format
from cmlptr_geo.writers.geotiff.blocks import Encoder, Packet, Part
from cmlptr_geo.writers.geotiff.options import creation_options
from cmlptr_geo.writers.geotiff.overviews import add_overviews, reduced, reductions
from cmlptr_geo.writers.geotiff.partial_tiff import PartialTiff
from cmlptr_geo.writers.metadata.descriptions import stac_item
from cmlptr_geo.writers.metadata.sidecars import stac_path
from cmlptr_geo.writers.metadata.tags import skeleton
from cmlptr_geo.writers.quantise import Storage
from cmlptr_geo.writers.raster import Raster, as_raster
from cmlptr_geo.writers.schedule import Index, Step
from cmlptr_geo.writers.streaming import Progress, streamed
from cmlptr_geo.writers.tiles import Tile

# The first overview comes from the tiles, since GDAL would take as long over it as they all do.
_REDUCTION = 4

_Packets = dict[str, tuple[Packet, Packet]]


def write_compact(
    array: xr.DataArray, path: str | Path, settings: WriteSettings, progress: Progress | None = None
) -> Path:
    """Compute `array` tile by tile into maps, and describe its bands in the VRT at `path`."""
    raster, path = as_raster(array, settings.bands), local_path(path)
    check_format(path, settings, COMPACT)
    check_target(path, settings, raster.inputs, COMPACT)
    if raster.data.numblocks[0] > 1:
        raster = replace(raster, data=raster.data.rechunk({0: -1}))
    settings = replace(settings, dtype="float32")  # as the VRT shows them
    start = partial(_PartialCompact, raster, settings)
    with streamed(raster, path, settings, start, progress) as (sink, records):
        whole, parts = sink.finish(records, path.stem)
        texts = {}
        if settings.stac:
            item = stac_item(raster, Storage("float32"), path.name, COMPACT.media_type)
            texts[stac_path(path)] = item
        check_target(path, settings, raster.inputs, COMPACT)  # hours may have passed
        publish_file(whole, path, texts, raster.inputs, parts)
    return path


class _PartialCompact:
    """Three growing GeoTIFFs. The code is kept with them, so that a resumed run has the same."""

    def __init__(self, raster: Raster, settings: WriteSettings, folder: Path, _: Storage) -> None:
        self._raster, self._folder = raster, folder
        self._co = {"COMPRESS": "ZSTD", **(settings.co or {})}
        kept = folder / "code.npz"
        self._is_new = not kept.exists()
        if self._is_new:
            with replacing(kept) as temporary:
                np.savez(temporary, **vars(fit_code(raster)))
        with np.load(kept) as arrays:
            self._code = TransformCode(**arrays)
        bands, maps = self._code.weights.shape
        self._tiffs = {
            "maps": self._tiff("maps", maps, Storage("int16")),
            "overview": self._tiff("overview", maps, Storage("int16"), _REDUCTION),
            "extras": self._tiff("extras", bands, Storage("float32", sparse=True)),
        }

    def _tiff(self, kind: str, count: int, storage: Storage, reduction: int = 1) -> PartialTiff:
        raster = self._raster
        shape = (count, *(-(-size // reduction) for size in raster.data.shape[1:]))
        co = self._co | ({"SPARSE_OK": "YES", "PREDICTOR": "1"} if storage.sparse else {})
        settings = WriteSettings.from_keywords({"dtype": storage.dtype, "co": co})
        options = creation_options(settings, shape, [-(-at // reduction) for at in raster.edges()])
        unknown = np.full(count, np.nan)
        names = tuple(f"{kind} {number}" for number in range(1, count + 1))
        layers = replace(
            raster,
            data=da.empty(shape, chunks=-1),
            bands=Bands(names, unknown, unknown, np.ones(count, bool), (None,) * count),
            transform=raster.transform @ Affine.scale(reduction),
            tags={},
        )
        encoder = Encoder(shape, storage, options)
        return PartialTiff(self._folder / kind, skeleton(layers, storage, options), encoder)

    def restore(self, records: list[Record]) -> list[Record]:
        records = [] if self._is_new else records
        for kind, tiff in self._tiffs.items():
            intact = {id(own) for own in tiff.restore([record[kind] for record in records])}
            records = [record for record in records if id(record[kind]) in intact]
        return records

    def step(self, corner: Index) -> Step:
        encoders = {kind: tiff.encoder for kind, tiff in self._tiffs.items()}
        return partial(_encode, self._code, encoders, corner)

    def store(self, result: _Packets) -> Record:
        return {kind: tiff.store(result[kind]) for kind, tiff in self._tiffs.items()}

    def finish(self, records: list[Record], stem: str) -> tuple[Path, dict[str, Path]]:
        """The VRT, and its parts by their future names, still in the run's folder."""
        extents = (extent for record in records for extent in record["extras"].values())
        parts = (Part(*part) for extent in extents for part in extent["parts"])
        extras = {part.band for part in parts if any(part.sizes)}
        stem = f"{stem}.{self._mark(records)}"
        names = {"maps": f"{stem}.maps.tif", "overview": f"{stem}.maps.tif.ovr"}
        names |= {"extras": f"{stem}.extras.tif"} if extras else {}
        for kind in names:
            self._tiffs[kind].finish([record[kind] for record in records])
        overview = self._tiffs["overview"]
        add_overviews(overview.path, overview.encoder.options)
        levels = [_REDUCTION * factor for factor in (1, *reductions(overview.encoder.shape[1:]))]
        whole = self._folder / "vrt"
        whole.write_text(vrt_text(self._raster, self._code, names, extras, levels), "utf-8")
        return whole, {name: self._tiffs[kind].path for kind, name in names.items()}

    def _mark(self, records: list[Record]) -> str:
        """Part of the files' names, so that no VRT ever meets the maps of another result."""
        checksums = sorted(
            [*record["tile"], extent["checksum"]]
            for record in records
            for kind in self._tiffs
            for extent in record[kind].values()
        )
        grid = [*self._raster.transform[:6], *self._raster.data.shape]
        content = json.dumps([checksums, grid]).encode() + self._code.weights.tobytes()
        return hashlib.sha256(content).hexdigest()[:6]


def _encode(
    code: TransformCode, encoders: dict[str, Encoder], corner: Index, tile: Tile | None
) -> _Packets:
    layers: dict[str, dict[Index, Tile]] = {}
    if tile is not None:
        maps, extras = code.encode(tile)
        layers = {
            "maps": {corner: maps},
            "overview": reduced(maps, corner, _REDUCTION),
            "extras": {(band, *corner[1:]): extra[None] for band, extra in extras.items()},
        }
    return {kind: encoder.encode(layers.get(kind, {})) for kind, encoder in encoders.items()}
