"""Write a GeoTIFF: the workers compress its blocks, and this process only appends them."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from cmlptr_geo.core.factors import Tile
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.commit.journal import Record
from cmlptr_geo.writers.computing import Index, Step
from cmlptr_geo.writers.formats import GEOTIFF
from cmlptr_geo.writers.geotiff.blocks import Encoder, Packet
from cmlptr_geo.writers.geotiff.options import creation_options
from cmlptr_geo.writers.geotiff.overviews import add_overviews, copy_as_cog
from cmlptr_geo.writers.geotiff.partial_tiff import PartialTiff
from cmlptr_geo.writers.metadata.descriptions import envi_header
from cmlptr_geo.writers.metadata.sidecars import header_path
from cmlptr_geo.writers.metadata.tags import skeleton
from cmlptr_geo.writers.quantise import Storage
from cmlptr_geo.writers.raster import Raster
from cmlptr_geo.writers.streaming import Finished, Progress, stream


def write_geotiff(
    raster: Raster, path: Path, settings: WriteSettings, progress: Progress | None
) -> None:
    options = creation_options(settings, raster.data.shape, raster.edges())
    start = partial(_GeoTiffSink, raster, path, settings, options)
    stream(raster, path, GEOTIFF, settings, start, progress)


class _GeoTiffSink(PartialTiff):
    def __init__(
        self,
        raster: Raster,
        target: Path,
        settings: WriteSettings,
        options: dict[str, str],
        folder: Path,
        storage: Storage,
    ) -> None:
        encoder = Encoder(raster.data.shape, storage, options)
        super().__init__(folder / "blocks", skeleton(raster, storage, options), encoder)
        self._raster, self._target, self._settings = raster, target, settings

    def step(self, corner: Index) -> Step:
        return partial(_encode_tile, self.encoder, corner)

    def finish(self, records: list[Record]) -> Finished:
        self.complete(records)
        whole, settings, texts = self.path, self._settings, {}
        if settings.overviews or settings.cog:
            add_overviews(whole, self.encoder.options)
        if settings.cog:
            whole = whole.with_name("cog")
            copy_as_cog(self.path, whole, self.encoder.options)
        if settings.envi_header:
            header = envi_header(self._raster, self.encoder.storage, {"file type": "TIFF"})
            texts[header_path(self._target)] = header
        return Finished(whole, texts)


def _encode_tile(encoder: Encoder, corner: Index, tile: Tile | None) -> tuple[Packet, Packet]:
    return encoder.encode({} if tile is None else {corner: tile})
