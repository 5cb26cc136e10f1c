"""GeoTIFF output, whose blocks are compressed on the workers."""
