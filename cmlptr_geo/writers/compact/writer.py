"""Write a compact output: GeoTIFFs of maps and extras, and a VRT that sums them to bands."""

from __future__ import annotations

import hashlib
import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from affine import Affine

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.factors import Tile
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.commit.journal import Record
from cmlptr_geo.writers.commit.target import replacing
from cmlptr_geo.writers.compact.transform_code import TransformCode, fit_code
from cmlptr_geo.writers.compact.vrt import vrt_text
from cmlptr_geo.writers.computing import Index, Step
from cmlptr_geo.writers.formats import COMPACT
from cmlptr_geo.writers.geotiff.blocks import BlockPart, Encoder, Packet
from cmlptr_geo.writers.geotiff.options import creation_options
from cmlptr_geo.writers.geotiff.overviews import add_overviews, reduced
from cmlptr_geo.writers.geotiff.partial_tiff import PartialTiff
from cmlptr_geo.writers.metadata.tags import skeleton
from cmlptr_geo.writers.quantise import Storage
from cmlptr_geo.writers.raster import Raster
from cmlptr_geo.writers.streaming import Finished, Progress, stream

# The first overview comes from the tiles, since GDAL would take as long over it as they all do.
_REDUCTION = 4

_Packets = dict[str, tuple[Packet, Packet]]


def write_compact(
    raster: Raster, path: Path, settings: WriteSettings, progress: Progress | None
) -> None:
    raster = replace(raster, data=raster.data.rechunk({0: -1}))
    settings = replace(settings, dtype="float32")  # as the VRT shows them
    start = partial(_CompactSink, raster, path.stem, settings)
    stream(raster, path, COMPACT, settings, start, progress)


class _CompactSink:
    """Three growing GeoTIFFs. The code is kept with them, so that a resumed run has the same."""

    def __init__(
        self, raster: Raster, stem: str, settings: WriteSettings, folder: Path, _: Storage
    ) -> None:
        self._raster, self._stem, self._folder = raster, stem, folder
        self._co = {"COMPRESS": "ZSTD", **(settings.co or {})}
        kept = folder / "code.npz"
        self._is_new = not kept.exists()
        if self._is_new:
            code = fit_code(raster)
            with replacing(kept) as temporary:
                np.savez(temporary, **vars(code))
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

    def finish(self, records: list[Record]) -> Finished:
        extents = (extent for record in records for extent in record["extras"].values())
        parts = (BlockPart(*part) for extent in extents for part in extent["parts"])
        extras = {part.band for part in parts if any(part.sizes)}
        stem = f"{self._stem}.{self._mark(records)}"
        names = {"maps": f"{stem}.maps.tif", "overview": f"{stem}.maps.tif.ovr"}
        names |= {"extras": f"{stem}.extras.tif"} if extras else {}
        for kind in names:
            self._tiffs[kind].complete([record[kind] for record in records])
        overview = self._tiffs["overview"]
        add_overviews(overview.path, overview.encoder.options)
        whole = self._folder / "vrt"
        whole.write_text(vrt_text(self._raster, self._code, names, extras), "utf-8")
        return Finished(whole, parts={name: self._tiffs[kind].path for kind, name in names.items()})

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
