import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from cmlptr_geo.calibration.noise import DETAIL_GAIN
from cmlptr_geo.model import filters
from cmlptr_geo.model.residual import rare_features, scales, shrink, white_noise_shares
from cmlptr_geo.model.scaling import Scaling

shapes = st.tuples(st.integers(1, 3), st.integers(1, 9), st.integers(1, 9))


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


@given(shapes)
def test_filters_agree_with_scipy(shape):
    maps = noise(shape)
    binomial = np.outer([1, 2, 1], [1, 2, 1])[None] / 16
    np.testing.assert_allclose(filters.smooth(maps), ndimage.convolve(maps, binomial), atol=1e-6)
    summed = ndimage.convolve(maps, np.ones((3, 3, 3)))
    np.testing.assert_allclose(filters.box_sum(maps, (0, 1, 2)), summed, atol=1e-5)
    np.testing.assert_array_equal(filters.local_max(maps[0], 2), ndimage.maximum_filter(maps[0], 5))
    grown = ndimage.binary_dilation(maps > 1, np.ones((1, 3, 3)))
    np.testing.assert_array_equal(filters.grow(maps > 1), grown)


def test_what_lies_under_a_hole_has_no_effect():
    maps, valid = noise((2, 12, 12)), noise((12, 12), 1) < 0.5
    spoilt = np.where(valid, maps, 1e6).astype(np.float32)
    for function in (filters.fill_holes, filters.high_pass):
        np.testing.assert_array_equal(function(maps, valid), function(spoilt, valid))
    np.testing.assert_array_equal(filters.fill_holes(maps, valid)[:, valid], maps[:, valid])


def test_the_stated_noise_gains_are_those_of_the_filters():
    white = noise((8, 200, 200))
    passed = filters.high_pass(white, np.ones((200, 200), bool), 0.5).var()
    np.testing.assert_allclose(passed, DETAIL_GAIN, rtol=0.02)
    np.testing.assert_allclose([part.var() for part in scales(white)], white_noise_shares(), 0.05)


def test_shrinking_weights_each_scale():
    maps, gains = noise((2, 10, 11)), np.random.default_rng(1).random((3, 2)).astype(np.float32)
    expected = sum(
        part * gain[:, None, None] for part, gain in zip(scales(maps), gains, strict=True)
    )
    np.testing.assert_allclose(shrink(maps, gains), expected, atol=1e-6)


def test_a_faint_patch_is_rare_and_noise_is_not():
    leftover = 0.1 * noise((20, 60, 60))
    assert not rare_features(leftover, np.full(20, 0.1)).any()
    leftover[7, 30:35, 20:25] -= 0.2
    found = rare_features(leftover, np.full(20, 0.1))
    assert found[7, 30:35, 20:25].all()
    assert not found[:, :20].any()


def test_a_few_missing_bands_are_bridged_and_many_are_no_data():
    values = np.arange(10, dtype=np.float32)[:, None, None] + np.zeros((1, 3), np.float32)
    values[4, 0, 1], values[:5, 0, 2] = np.nan, np.nan
    result, valid = Scaling(np.arange(10), np.zeros(10), np.ones(10))(values, bridge=True)
    assert valid.tolist() == [[True, True, False]]
    assert result[4, 0, 1] == 4
    assert np.isnan(values[4, 0, 1])
