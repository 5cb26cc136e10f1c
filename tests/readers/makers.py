"""Small files in the layouts that the producers document."""

import zipfile

import numpy as np
import rasterio
from affine import Affine

from cmlptr_geo.readers import open_images

UTM = "EPSG:32633"


def grid(metres, left=400_000, top=5_800_000):
    return Affine(metres, 0, left, 0, -metres, top)


def counts(shape, dtype="int16", seed=0, high=5000):
    return np.random.default_rng(seed).integers(1, high, shape).astype(dtype)


def raster(path, values, transform=None, *, tags=(), names=None, scale=None, **options):
    values = values.reshape(-1, *values.shape[-2:])
    count, height, width = values.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    options = {"driver": "GTiff", "crs": UTM, "transform": transform or grid(30), **options}
    if path.suffix.lower() == ".jp2":
        options.update(driver="JP2OpenJPEG", reversible="YES", quality=100)
    shape = {"count": count, "height": height, "width": width}
    with rasterio.open(path, "w", dtype=values.dtype, **shape, **options) as out:
        out.write(values)
        for index, own in enumerate(tags, 1):
            out.update_tags(index, **own)
        if names:
            out.descriptions = names
        if scale:
            out.scales, out.offsets = [scale[0]] * count, [scale[1]] * count
    return path


def envi(path, values, extra="", interleave="bsq", offset=0):
    codes = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13}
    axes = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    path.write_bytes(bytes(offset) + values.transpose(axes).tobytes())
    count, height, width = values.shape
    path.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {width}\nlines = {height}\nbands = {count}\nheader offset = {offset}\n"
        f"data type = {codes[values.dtype.str[1:]]}\ninterleave = {interleave}\n"
        f"byte order = {int(values.dtype.str[0] == '>')}\n"
        f"map info = {{UTM, 1, 1, 400000, 5800000, 30, 30, 33, North, WGS-84}}\n{extra}\n"
    )
    return path


def zipped(folder, path, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for file in sorted(folder.rglob("*")):
            archive.write(file, file.relative_to(folder.parent))
    return path


def arrays_of(image):
    """Each date of anything that `fuse` takes, as `open_raster` would give it."""
    return [date.to_array() for date in open_images(image)]


def assert_values(array, expected):
    assert array.dims == ("band", "y", "x")
    assert array.dtype == np.float32
    np.testing.assert_allclose(array.values, expected, rtol=1e-6, atol=1e-7)
