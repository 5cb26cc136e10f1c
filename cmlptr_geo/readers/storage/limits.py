"""Bounds on what a file may claim, far above real products, so that a bad one fails quickly."""

from __future__ import annotations

from cmlptr_geo.errors import CmlptrError

MAX_BANDS = 4096  # real sensors stay under 600
MAX_SIDE = 2_000_000  # pixels; coordinates along a side are held in memory
MAX_TEXT_BYTES = 8 * 2**20  # headers, tables and STAC items; real ones stay under 1 MB
MAX_TABLE_CELLS = 1_000_000
MAX_XML_BYTES = 32 * 2**20  # EnMAP's metadata is 4 MB
MAX_XML_ELEMENTS = 1_000_000  # and has 90,000 elements
MAX_MEMBERS = 20_000  # of a ZIP or a product's folder; a Sentinel-2 SAFE has about 120
MAX_GROUPS = 500  # of a netCDF or HDF5 file or a Zarr store; Sentinel-2's store has about 35
MAX_GROUP_DEPTH = 16  # also of a static STAC catalogue
MAX_ITEMS = 1000  # of such a catalogue given as an image
MAX_DATES = 1000  # along a time axis
MAX_CHUNK_BYTES = 2 * 2**30  # of a Zarr or HDF5 chunk, which is unpacked whole; EOPF's have 60 MB
MAX_PROBE_BYTES = 8 * 2**20  # of a compressed array's start, read to tell its axes apart
MAX_SEARCHED_ITEMS = 10_000  # of a static catalogue given to --catalog


def check_shape(name: object, shape: tuple[int, ...]) -> None:
    """Refuse a (band, y, x) shape before anything is made from it."""
    count, height, width = shape
    if not 1 <= count <= MAX_BANDS:
        raise CmlptrError(f"{name} has {count} bands; from 1 to {MAX_BANDS} can be read")
    if not (1 <= height <= MAX_SIDE and 1 <= width <= MAX_SIDE):
        raise CmlptrError(
            f"{name} has {width} x {height} pixels; a side may have from 1 to {MAX_SIDE}"
        )


def check_members(name: object, count: int) -> None:
    if count > MAX_MEMBERS:
        raise CmlptrError(f"{name} holds over {MAX_MEMBERS} files; give the product itself")
