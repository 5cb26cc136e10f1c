"""Research and bench pairs, which have no place on a map."""

import numpy as np
import pytest
import xarray as xr
from affine import Affine

from cmlptr_geo import CmlptrError, CmlptrWarning
from tests.align.helpers import aligned, assert_same_patch, whole


def bare(array):
    return xr.DataArray(array.values, dims=array.dims)


def same_ground(scene, hsi, msi):
    with pytest.warns(CmlptrWarning):
        pair = aligned(hsi, msi)
    assert_same_patch(whole(pair), whole(aligned(scene.hsi, scene.msi)))
    return pair


def test_plain_arrays_cover_the_same_ground_and_need_no_wavelengths(scene):
    pair = same_ground(scene, bare(scene.hsi), bare(scene.msi))
    assert (pair.grid.crs, pair.grid.transform) == (None, Affine.identity())
    ground, wavelengths = pair.warnings
    assert (
        "same ground as the fine image; the output has no CRS" in ground
        and "no wavelengths" in wavelengths
    )
    assert np.isnan(pair.cube_bands.wavelength).all()


def test_a_system_without_a_position_does_not_turn_the_image_over(scene):
    hsi, msi = (bare(image).rio.write_crs(32633) for image in (scene.hsi, scene.msi))
    assert same_ground(scene, hsi, msi).grid.crs is None


def test_one_georeferenced_image_places_the_other(scene):
    for hsi, msi in [(bare(scene.hsi), scene.msi), (scene.hsi, bare(scene.msi))]:
        pair = same_ground(scene, hsi, msi)
        assert pair.grid == aligned(scene.hsi, scene.msi).grid
        assert "same ground" in pair.warnings[0]


def test_coordinates_without_a_system_are_believed(scene):
    hsi, msi = (image.drop_vars("spatial_ref") for image in (scene.hsi, scene.msi))
    with pytest.warns(CmlptrWarning, match="taken to share one"):
        pair = aligned(hsi[:, 4:, 10:], msi)
    assert pair.grid.crs is None
    np.testing.assert_array_equal(whole(pair).fine[0].values, msi[:, 12:, 30:])


def test_shapes_that_cannot_be_one_place_are_refused(scene):
    turned = bare(scene.msi).rename(y="x", x="y")
    with pytest.raises(CmlptrError, match=r"30 x 24 pixels and .* 72 x 90.*crop or turn"):
        aligned(bare(scene.hsi), turned)


def test_all_that_a_cube_lacks_is_said_at_once(scene):
    with pytest.raises(CmlptrError, match=r"hsi, crs=.*EPSG:32633.*hsi, wavelengths="):
        aligned(scene.hsi.drop_vars(["spatial_ref", "wavelength"]), scene.msi)
