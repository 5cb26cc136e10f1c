"""A seeded synthetic pair with known truth. It uses none of the package's code."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from scipy import ndimage

CRS = "EPSG:32633"
WEST, NORTH, PIXEL = 380_000.0, 5_820_000.0, 10.0
FINE_BANDS = ((490, 65), (560, 35), (665, 30), (842, 115), (1610, 90), (2190, 180))


@dataclass(frozen=True)
class Scene:
    """NumPy-backed (band, y, x) arrays. `truth` has the bands of `hsi` on the grid of `msi`."""

    truth: xr.DataArray
    hsi: xr.DataArray
    msi: xr.DataArray

    def save(self, folder):
        """Write hsi.tif and msi.tif, and return their paths."""
        folder = Path(folder)
        return save(self.hsi, folder / "hsi.tif"), save(self.msi, folder / "msi.tif")


def make_scene(
    shape=(96, 96), *, ratio=3, bands=40, materials=5, psf_fwhm=1.0, shift=(0, 0), noise=0, seed=0
):
    """Textured mixtures of smooth spectra, and the two images that see them.

    Each coarse pixel sees the ground `shift` (rows, columns) coarse pixels from where its
    geotransform puts it. `noise` is the standard deviation added to both images.
    """
    rng = np.random.default_rng(seed)
    wavelength = np.linspace(420, 2400, bands)
    fwhm = np.full(bands, wavelength[1] - wavelength[0])
    spectra = _spectra(rng, wavelength, materials)
    truth = np.einsum("mb,myx->byx", spectra, _abundances(rng, shape, materials))

    def blur(size, moved):
        centres = (np.arange(int(size / ratio)) + 0.5 + moved) * ratio - 0.5
        return _bells(centres, np.arange(size), psf_fwhm * ratio)

    cube = blur(shape[0], shift[0]) @ truth @ blur(shape[1], shift[1]).T
    centres, widths = np.array(FINE_BANDS, float).T
    image = np.tensordot(_bells(centres, wavelength, widths[:, None]), truth, 1)
    cube, image = (clean + rng.normal(0, noise, clean.shape) for clean in (cube, image))
    grid = Affine(PIXEL, 0, WEST, 0, -PIXEL, NORTH)
    return Scene(
        truth=raster(truth, grid, wavelength, fwhm),
        hsi=raster(cube, grid @ Affine.scale(ratio), wavelength, fwhm),
        msi=raster(image, grid, centres, widths),
    )


def raster(values, transform, wavelength=None, fwhm=None, crs=CRS):
    """A float32 DataArray such as a user might build. A rotated one has no x and y coordinates."""
    count, height, width = values.shape
    coords = {"band": np.arange(1, count + 1)}
    for name, numbers in (("wavelength", wavelength), ("fwhm", fwhm)):
        if numbers is not None:
            coords[name] = ("band", np.asarray(numbers, float))
    if transform.b == transform.d == 0:
        coords["y"] = transform.f + transform.e * (np.arange(height) + 0.5)
        coords["x"] = transform.c + transform.a * (np.arange(width) + 0.5)
    array = xr.DataArray(values.astype("float32"), coords, ("band", "y", "x"))
    return array.rio.write_crs(crs).rio.write_transform(transform)


def save(array, path, **profile):
    """Write a (band, y, x) DataArray as a GeoTIFF with its wavelengths, and return the path."""
    count, height, width = array.shape
    profile = {
        "driver": "GTiff",
        "dtype": array.dtype,
        "nodata": np.nan if array.dtype.kind == "f" else None,
        "crs": array.rio.crs,
        "transform": array.rio.transform(),
        **profile,
    }
    with rasterio.open(path, "w", count=count, height=height, width=width, **profile) as file:
        file.write(array.values)
        for name in ("wavelength", "fwhm"):
            for band, number in enumerate(array[name].values if name in array.coords else (), 1):
                file.update_tags(band, **{name: float(number)}, wavelength_units="Nanometers")
    return Path(path)


def rms_error(result, truth):
    """Over the values that both have."""
    return float(np.sqrt(np.nanmean((np.asarray(result) - np.asarray(truth)) ** 2)))


def upsampled(scene):
    """The cube, enlarged by cubic splines: what fusion has to beat."""
    ratio = scene.hsi.rio.transform().a / PIXEL
    places = np.meshgrid(
        *((np.arange(size) + 0.5) / ratio - 0.5 for size in scene.truth.shape[1:]), indexing="ij"
    )
    return np.stack(
        [ndimage.map_coordinates(band, places, mode="nearest") for band in scene.hsi.values]
    )


def _bells(centres, positions, fwhm):
    weights = 0.5 ** ((2 * (positions - centres[:, None]) / fwhm) ** 2)
    return weights / weights.sum(axis=1, keepdims=True)


def _spectra(rng, wavelength, materials):
    knots = np.linspace(400, 2500, 9)
    return rng.uniform(0.02, 0.6, (materials, len(knots))) @ _bells(wavelength, knots, 300).T


def _abundances(rng, shape, materials):
    """Fields with sharp borders, and grain inside them."""

    def texture(sigma):
        field = ndimage.gaussian_filter(rng.normal(size=(materials, *shape)), (0, sigma, sigma))
        return field / field.std()

    fields = texture(5).argmax(axis=0) == np.arange(materials)[:, None, None]
    weights = np.exp(2 * fields + 0.6 * texture(2) + 0.4 * texture(0.7))
    return weights / weights.sum(axis=0) * (1 + 0.1 * texture(1.5)[0])
