import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from cmlptr_geo.method.guided.rare import rare_features
from cmlptr_geo.method.guided.residual import EdgeFilter
from cmlptr_geo.method.numerics import filters
from cmlptr_geo.method.spectral.scaling import Scaling

shapes = st.tuples(st.integers(1, 3), st.integers(1, 9), st.integers(1, 9))


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


@given(shapes)
def test_filters_agree_with_scipy(shape):
    maps = noise(shape)
    binomial = np.outer([1, 2, 1], [1, 2, 1])[None] / 16
    np.testing.assert_allclose(filters.smooth(maps), ndimage.convolve(maps, binomial), atol=1e-6)
    summed = ndimage.convolve(maps, np.ones((1, 3, 3)))
    np.testing.assert_allclose(filters.three_taps(maps, 1, 1), summed, atol=1e-5)
    np.testing.assert_array_equal(filters.local_max(maps[0]), ndimage.maximum_filter(maps[0], 3))
    grown = ndimage.binary_dilation(maps > 1, np.ones((1, 3, 3)))
    np.testing.assert_array_equal(filters.dilate(maps > 1), grown)
    taps = [-0.5, 0, 0.5], [1, -2, 1]
    expected = [ndimage.correlate1d(maps, each, axis) for each in taps for axis in (1, 2)]
    np.testing.assert_allclose(filters.derivatives(maps, 2), np.concatenate(expected), atol=1e-5)


def test_what_lies_under_a_hole_has_no_effect():
    maps, valid = noise((2, 12, 12)), noise((12, 12), 1) < 0.5
    contaminated = np.where(valid, maps, 1e6).astype(np.float32)
    for function in (filters.fill_holes, filters.high_pass):
        np.testing.assert_array_equal(function(maps, valid), function(contaminated, valid))
    np.testing.assert_array_equal(filters.fill_holes(maps, valid)[:, valid], maps[:, valid])


def test_each_level_has_its_stated_variance():
    impulse = np.zeros((41, 41), np.float32)
    impulse[20, 20] = 1
    for level in (1, 2, 3, 4):
        variance = filters.smooth(impulse, level).sum(0) @ (np.arange(41) - 20) ** 2
        np.testing.assert_allclose(variance, (4**level - 1) / 6, rtol=1e-5)


def test_the_edge_filter_smooths_up_to_an_edge_and_not_across():
    maps, steps = 0.1 * noise((2, 20, 20)), np.zeros((2, 20, 20), np.float32)
    maps[..., 10:] += 1
    steps[1, :, 10] = 1e4
    smoothed = EdgeFilter(steps, 4)(maps)
    np.testing.assert_allclose(
        smoothed, np.broadcast_to(np.arange(20) >= 10, maps.shape), atol=0.09
    )


def test_a_faint_patch_is_rare_and_noise_is_not():
    leftover = noise((20, 60, 60))
    assert not rare_features(leftover, np.ones(20), 0, np.ones((60, 60), bool))
    leftover[7, 30:35, 20:25] -= 2
    found = rare_features(leftover, np.ones(20), 0, np.ones((60, 60), bool))
    assert found[7][30:35, 20:25].all()
    assert not any(mask[:20].any() for mask in found.values())


def test_a_few_missing_bands_are_bridged_and_many_are_no_data():
    values = np.arange(10, dtype=np.float32)[:, None, None] + np.zeros((1, 3), np.float32)
    values[4, 0, 1], values[:5, 0, 2] = np.nan, np.nan
    result, valid = Scaling(np.arange(10), np.zeros(10), np.ones(10))(values, bridge=True)
    assert valid.tolist() == [[True, True, False]]
    assert result[4, 0, 1] == 4
    assert np.isnan(values[4, 0, 1])
