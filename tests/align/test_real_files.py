"""Real products, checked against GDAL's own idea of where their pixels lie."""

import numpy as np
import rasterio
from affine import Affine

import cmlptr_geo as cg
from tests.align.helpers import aligned, whole
from tests.scenes import raster


def test_the_berlin_pair_keeps_its_offset_grids(shared):
    hsi, msi = sorted((shared / "data/files/berlin_envi_pair").glob("*.bsq"))
    pair = aligned(hsi, msi)
    coarse = whole(pair).coarse
    np.testing.assert_allclose(pair.ratio, 30 / 3.6)
    x, y = pair.grid.transform @ (coarse.cols[20] + 0.5, coarse.rows[31] + 0.5)
    with rasterio.open(hsi) as file:
        np.testing.assert_allclose(np.mod(~file.transform @ (x, y), 1), 0.5, atol=1e-5)
        (spectrum,) = file.sample([(x, y)])
    assert np.corrcoef(coarse.values[:, 31, 20], spectrum)[0, 1] > 1 - 1e-6


def test_a_rotated_flight_line_is_warped_as_gdal_would(shared):
    path = sorted((shared / "data/files/aviris_rotated").rglob("ang*.hdr"))[0]
    hsi = cg.open_raster(path)[40:42].compute()
    turned, (height, width) = hsi.rio.transform(), hsi.shape[1:]
    x, y = turned @ (width / 2, height / 2)
    size = abs(turned.determinant) ** 0.5 / 2
    grid = Affine(size, 0, x - 6 * size, 0, -size, y + 6 * size)
    pair = aligned(hsi, raster(np.ones((1, 12, 12)), grid, crs=hsi.rio.crs), psf_fwhm=1)
    coarse = whole(pair).coarse

    corner = Affine.translation(coarse.cols[0] - 0.5, coarse.rows[0] - 0.5)
    expected = np.zeros_like(coarse.values)
    rasterio.warp.reproject(
        hsi.values,
        expected,
        src_transform=turned,
        src_crs=hsi.rio.crs,
        dst_transform=pair.grid.transform @ corner @ Affine.scale(2),
        dst_crs=hsi.rio.crs,
        resampling=rasterio.enums.Resampling.lanczos,
        XSCALE=1,
        YSCALE=1,
    )
    inner = np.s_[:, 1:-1, 1:-1]  # the two treat the line's edge differently
    np.testing.assert_allclose(coarse.values[inner], expected[inner], rtol=1e-4)
