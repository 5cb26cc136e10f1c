"""Whatever is wrong with a pair, its fusion is no worse than upsampling the cube."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import cmlptr_geo as cg
from tests.method.helpers import holding
from tests.scenes import make_scene, rms_error, upsampled


def flawed(side, ratio, change, relief, gamma, noise, bands, seed):
    """A pair of two dates: `change` of the fine image's variance is other ground."""
    rng, shape = np.random.default_rng(seed), (side * ratio,) * 2
    scene, other = (make_scene(shape, ratio=ratio, bands=30, seed=seed + i) for i in (0, 1))
    share = ndimage.gaussian_filter(rng.standard_normal(shape), 3 * ratio)
    share = np.clip(change * (1 + 0.5 * share / share.std()), 0, 1)
    fine = np.sqrt(1 - share) * scene.msi.values + np.sqrt(share) * other.msi.values
    fine = (fine + rng.normal(0, noise, fine.shape)).clip(1e-3) ** gamma

    moved = ndimage.gaussian_filter(rng.standard_normal((2, side, side)), (0, 4, 4), mode="wrap")
    moved -= moved.mean((1, 2), keepdims=True)
    places = ratio * (np.indices((side, side)) + relief * moved / moved.std()) + (ratio - 1) / 2
    blurred = ndimage.gaussian_filter(scene.truth.values, (0, 0.5 * ratio, 0.5 * ratio))
    cube = np.array([ndimage.map_coordinates(b, places, mode="reflect") for b in blurred])
    cube += rng.normal(0, noise, cube.shape)
    return replace(scene, hsi=holding(scene.hsi, cube), msi=holding(scene.msi, fine)[:bands])


@pytest.mark.filterwarnings("ignore::cmlptr_geo.CmlptrWarning")
@settings(max_examples=60, derandomize=True, deadline=None, phases=[Phase.generate])
@given(
    side=st.sampled_from([4, 6, 9, 14, 24, 40]),
    ratio=st.sampled_from([2, 3, 5]),
    change=st.sampled_from([0, 0.05, 0.3, 0.6]),
    relief=st.sampled_from([0, 0.1, 0.3]),
    gamma=st.sampled_from([1, 0.45]),
    noise=st.sampled_from([0, 0.002, 0.02]),
    bands=st.sampled_from([1, 3, 6]),
    seed=st.integers(0, 1000),
)
def test_no_pair_falls_under_cubic_upsampling(
    side, ratio, change, relief, gamma, noise, bands, seed
):
    scene = flawed(side, ratio, change, relief, gamma, noise, bands, seed)
    fused = cg.fuse(scene.hsi, scene.msi).values
    assert np.isfinite(fused).mean() > 0.9
    plain = np.where(np.isfinite(fused), upsampled(scene), np.nan)
    # A cube of 16 pixels is merely upsampled, with mirrored edges where `plain` repeats them.
    assert rms_error(fused, scene.truth) < rms_error(plain, scene.truth) * (
        1.02 if side == 4 else 1
    )


def test_an_unrelated_image_gives_the_deblurred_cube_and_says_so():
    scene = flawed(40, 3, 4, 0, 1, 0.002, 6, 0)
    with pytest.raises(cg.CmlptrError, match=r"match at no scale.*register=False"):
        cg.fuse(scene.hsi, scene.msi)
    with pytest.warns(cg.CmlptrWarning, match="too little in common"):
        fused = cg.fuse(scene.hsi, scene.msi, register=False)
    assert rms_error(fused, scene.truth) < rms_error(upsampled(scene), scene.truth)


def test_a_weak_match_warns_and_a_fair_one_does_not(recwarn):
    fair, weak = (flawed(40, 3, change, 0, 1, 0.002, 6, 0) for change in (0.3, 1.0))
    cg.fuse(fair.hsi, fair.msi)
    assert not [each for each in recwarn if each.category is cg.CmlptrWarning]
    with pytest.warns(cg.CmlptrWarning, match=r"is smooth: .* explains \d+% of the detail"):
        cg.fuse(weak.hsi, weak.msi)


@pytest.mark.parametrize("relief", [0, 0.3])
def test_tiles_agree_on_a_pair_of_two_dates(relief):
    scene = flawed(64, 3, 0.02 if relief else 0.3, relief, 1, 0.002, 6, 0)
    whole, tiled = (cg.fuse(scene.hsi, scene.msi, tile=tile).values for tile in (192, 64))
    worst = max(np.nanmean((whole - tiled) ** 2, axes).max() for axes in ((0, 1), (0, 2)))
    assert worst**0.5 < 0.15 * rms_error(whole, scene.truth)


def test_the_verdicts_hold_on_a_pair_of_two_dates():
    scene = flawed(48, 3, 0.2, 0, 1, 0.002, 6, 0)
    error = rms_error(cg.fuse(scene.hsi, scene.msi), scene.truth)
    check, predicted = cg.self_check(scene.hsi, scene.msi), cg.uncertainty(scene.hsi, scene.msi)
    true = error / rms_error(upsampled(scene), scene.truth)
    assert 0.5 < check.fused_error / check.upsampled_error / true < 2
    assert 0.5 < rms_error(predicted[0], 0) / error < 2
