"""Write a GeoTIFF: the workers compress its blocks, and this process only appends them."""

from __future__ import annotations

from pathlib import Path

import xarray as xr

from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.commit.target import check_target, local_path, publish_file
from cmlptr_geo.writers.formats import GEOTIFF, check_format
from cmlptr_geo.writers.geotiff.blocks import Encoder
from cmlptr_geo.writers.geotiff.options import creation_options
from cmlptr_geo.writers.geotiff.overviews import add_overviews, copy_as_cog
from cmlptr_geo.writers.geotiff.partial_tiff import PartialTiff
from cmlptr_geo.writers.metadata.descriptions import envi_header, stac_item
from cmlptr_geo.writers.metadata.sidecars import header_path, stac_path
from cmlptr_geo.writers.metadata.tags import skeleton
from cmlptr_geo.writers.quantise import Storage
from cmlptr_geo.writers.raster import as_raster
from cmlptr_geo.writers.streaming import Progress, streamed


def write_geotiff(
    array: xr.DataArray, path: str | Path, settings: WriteSettings, progress: Progress | None = None
) -> Path:
    """Compute `array` tile by tile into a GeoTIFF. `progress` is called with (done, all) tiles."""
    raster, path = as_raster(array, settings.bands), local_path(path)
    check_format(path, settings, GEOTIFF)
    check_target(path, settings, raster.inputs, GEOTIFF)
    shape = raster.data.shape
    options = creation_options(settings, shape, raster.edges())

    def start(folder: Path, storage: Storage) -> PartialTiff:
        encoder = Encoder(shape, storage, options)
        return PartialTiff(folder / "blocks", skeleton(raster, storage, options), encoder)

    with streamed(raster, path, settings, start, progress) as (tiff, records):
        tiff.finish(records)
        whole, storage = tiff.path, tiff.encoder.storage
        if settings.overviews or settings.cog:
            add_overviews(whole, options)
        if settings.cog:
            whole = whole.with_name("cog")
            copy_as_cog(tiff.path, whole, options)
        texts = {}
        if settings.envi_header:
            texts[header_path(path)] = envi_header(raster, storage, {"file type": "TIFF"})
        if settings.stac:
            kind = GEOTIFF.media_type + "; profile=cloud-optimized" * settings.cog
            texts[stac_path(path)] = stac_item(raster, storage, path.name, kind)
        check_target(path, settings, raster.inputs, GEOTIFF)  # hours may have passed
        publish_file(whole, path, texts, raster.inputs)
    return path
