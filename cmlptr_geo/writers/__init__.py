"""Store any labelled array, tile by tile, as a GeoTIFF or in Zarr."""

from cmlptr_geo.writers.geotiff import write_geotiff
from cmlptr_geo.writers.options import bytes_needed
from cmlptr_geo.writers.streaming import Progress
from cmlptr_geo.writers.target import check_target, replacing
from cmlptr_geo.writers.zarr_store import write_zarr

__all__ = ["Progress", "bytes_needed", "check_target", "replacing", "write_geotiff", "write_zarr"]
