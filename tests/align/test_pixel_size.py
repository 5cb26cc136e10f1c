"""`res` averages the fine image over the output's pixels."""

import numpy as np
import pytest
from affine import Affine
from rasterio.warp import Resampling

import cmlptr_geo as cg
from cmlptr_geo import readers
from cmlptr_geo.align import averaging
from tests.align.helpers import aligned, mapped, whole
from tests.scenes import NORTH, WEST, raster, save


@pytest.mark.parametrize("form", ["memory", "dask", "file", "south up"])
def test_each_pixel_is_the_mean_that_gdal_gives(scene, tmp_path, monkeypatch, form):
    monkeypatch.setattr(averaging, "_VALUES_AT_ONCE", 6 * 25**2)
    msi = {
        "memory": scene.msi,
        "dask": scene.msi.chunk(20),
        "file": scene.save(tmp_path)[1],
        "south up": scene.msi[:, ::-1],
    }[form]
    pair = aligned(scene.hsi, msi, res=15)
    assert pair.grid.transform == Affine(15, 0, WEST, 0, -15, NORTH)
    assert pair.ratio == (2, 2)
    expected = scene.msi.rio.reproject(
        scene.msi.rio.crs, resolution=15, resampling=Resampling.average
    )
    np.testing.assert_allclose(whole(pair).fine[0].values, expected, atol=1e-6)
    np.testing.assert_allclose(mapped(pair).compute()[1], expected[0], atol=1e-6)


def test_a_photograph_is_read_in_bounded_pieces(scene, tmp_path, monkeypatch):
    values = np.random.default_rng(0).uniform(1, 2, (1, 600, 600))
    values[:, :20, :11] = values[:, 20:40, :9] = np.nan
    photograph = raster(values, Affine(0.5, 0, WEST, 0, -0.5, NORTH))
    msi = cg.open_raster(save(photograph, tmp_path / "photo.tif"))
    monkeypatch.setattr(averaging, "_VALUES_AT_ONCE", 100**2)
    pair = aligned(scene.hsi[:, :10, :10], msi, res=10)
    kind, sizes = type(readers.window_reader(msi)), []
    read = kind.read
    monkeypatch.setattr(kind, "read", lambda *args: sizes.append((v := read(*args)).size) or v)

    averaged = whole(pair).fine[0].values[0]

    expected = np.nanmean(values.reshape(30, 20, 30, 20), axis=(1, 3))
    expected[0, 0] = np.nan  # under half of it has data
    np.testing.assert_allclose(averaged, expected, rtol=1e-5)
    assert max(sizes) == 100**2


@pytest.mark.parametrize(("res", "counts"), [(10, [2, 1]), (15, [2, 1]), (20, [3])])
def test_bands_as_fine_as_the_output_join_its_first_layer(scene, res, counts):
    coarser = scene.msi[2:3].coarsen(y=2, x=2).mean()
    pair = aligned(scene.hsi, [scene.msi[:2], coarser], res=res)
    assert [len(bands) for bands in pair.fine_bands] == counts
    np.testing.assert_allclose(whole(pair).fine[-1].values[-1], coarser[0], atol=1e-6)


@pytest.mark.parametrize("res", [5, 30, 0.0001])
def test_a_size_must_lie_between_those_of_the_images(scene, res):
    with pytest.raises(cg.CmlptrError, match=r"`res` is .* of 10 and the cube of 30 .*metre"):
        aligned(scene.hsi, scene.msi, res=res)
