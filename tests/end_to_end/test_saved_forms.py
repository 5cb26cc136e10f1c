"""The way a pair was saved does not change how well it fuses."""

import gzip

import numpy as np
import pytest

from tests.end_to_end.analyst import COARSE, FINE, fused, loss, tags, write
from tests.scenes import NORTH, WEST, save

SLIGHT = 0.1  # dB


def counts(array, dtype, offset=0):
    return (array.values * 1e4 + offset).round().astype(dtype)


def test_micrometres_scaled_integers_and_odd_names(scene, clean, tmp_path):
    folder = tmp_path / "my data [1]"
    cube = counts(scene.hsi, "int16"), COARSE, tags(scene.hsi, 1000)
    image = counts(scene.msi, "uint16", 1000), FINE, tags(scene.msi, 1000)
    hsi = write(folder / "Scène été #2.TIF", *cube, scale=1e-4, nodata=-32768)
    msi = write(folder / "Größe 100%.TIFF", *image, scale=1e-4, offset=-0.1, nodata=0)
    assert loss(fused(folder, hsi, msi), clean, scene.truth) < SLIGHT


def test_raw_counts_in_reverse_without_widths(scene, clean, tmp_path):
    cube, image = scene.hsi[::-1], scene.msi[::-1]
    centres = {"keys": ["wavelength"]}
    hsi = write(tmp_path / "h.tif", counts(cube, "int16"), COARSE, tags(cube, **centres))
    msi = write(tmp_path / "m.tif", counts(image, "uint16", 1000), FINE, tags(image, **centres))
    assert loss(fused(tmp_path, hsi, msi)[::-1] / 1e4, clean, scene.truth) < 0.5


def test_gzipped_big_endian_envi_with_bad_bands(scene, pair, clean, tmp_path):
    good = ~np.isin(np.arange(60), [0, 28, 29, 59])
    stored = counts(scene.hsi, ">i2")
    stored[~good] = np.random.default_rng(0).integers(-9000, 9000, stored[~good].shape)
    (tmp_path / "CUBE.BIL").write_bytes(gzip.compress(stored.transpose(1, 0, 2).tobytes()))
    (tmp_path / "CUBE.HDR").write_text(
        "ENVI\nsamples = 32\nlines = 32\nbands = 60\ndata type = 2\ninterleave = bil\n"
        "byte order = 1\nfile compression = 1\nreflectance scale factor = 10000\n"
        f"map info = {{UTM, 1, 1, {WEST}, {NORTH}, 30, 30, 33, North, WGS-84}}\n"
        f"wavelength = {{{', '.join(map(str, scene.hsi.wavelength.values / 1000))}}}\n"
        f"bbl = {{{', '.join(map(str, good.astype(float)))}}}\n"
    )
    result = fused(tmp_path, tmp_path / "CUBE.HDR", pair[1])
    assert np.isnan(result[~good]).all()
    assert loss(result[good], clean[good], scene.truth[good]) < 0.5


def test_band_files_with_responses_from_a_spreadsheet(scene, pair, clean, tmp_path):
    files = [write(tmp_path / f"{i}.tif", band.values, FINE) for i, band in enumerate(scene.msi)]
    rows = "".join(f"{band['wavelength']};{band['fwhm']}\n" for band in tags(scene.msi, 1000))
    table = tmp_path / "bands.csv"
    table.write_text("Centre (µm);FWHM (µm)\n" + rows.replace(".", ","), "cp1252")
    assert loss(fused(tmp_path, pair[0], *files, "--srf", table), clean, scene.truth) < 0.5


@pytest.mark.parametrize("name", ["cube.nc", "cube.zarr"])
def test_south_up_stores_with_bands_last(scene, pair, clean, tmp_path, name):
    cube = scene.hsi.swap_dims(band="wavelength").sortby("y").transpose("y", "x", "wavelength")
    dataset = cube.to_dataset(name="reflectance")
    if name.endswith(".nc"):
        dataset.to_netcdf(tmp_path / name)
    else:
        dataset.to_zarr(tmp_path / name, consolidated=False)
    assert loss(fused(tmp_path, tmp_path / name, pair[1]), clean, scene.truth) < SLIGHT


def test_a_south_up_fine_image_gives_a_north_up_result(scene, pair, clean, tmp_path):
    flipped = scene.msi.sortby("y")
    msi = save(flipped.rio.write_transform(flipped.rio.transform(recalc=True)), tmp_path / "m.tif")
    np.testing.assert_allclose(fused(tmp_path, pair[0], msi), clean, atol=1e-5)
