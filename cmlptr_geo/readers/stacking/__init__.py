"""Several images as one: bands of a scene, tiles of a mosaic, and dates."""
