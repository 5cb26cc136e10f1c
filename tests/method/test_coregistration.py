import numpy as np
import pytest
from scipy import ndimage

import cmlptr_geo as cg
from cmlptr_geo import fusion
from cmlptr_geo.settings import FuseSettings
from tests.method.helpers import estimates, holding, loss
from tests.scenes import make_scene, rms_error, upsampled


def geometry(hsi, msi):
    return fusion.prepare(
        fusion.plan(hsi, msi, FuseSettings())
    ).calibration.model.observation.geometry


def seen_at(scene, shift, sigma=1.27):
    """The cube whose pixels lie `shift(y, x)` coarse pixels off, with y and x from -1 to 1."""
    shape = np.reshape(scene.hsi.shape[1:], (2, 1, 1))
    index = np.indices(scene.hsi.shape[1:])
    moved = np.array(shift(*(2 * (index + 0.5) / shape - 1)))
    blurred = ndimage.gaussian_filter(scene.truth.values, (0, sigma, sigma))
    values = [
        ndimage.map_coordinates(band, 3 * (index + moved) + 1, mode="reflect") for band in blurred
    ]
    return holding(scene.hsi, values), 3 * index + 1, moved


@pytest.mark.parametrize("shift", [(0.1, -0.2), (0.7, -1.3), (-5.5, 3.4), (12, -12)])
def test_the_shift_is_found_and_costs_nothing(shift):
    plain, moved = (make_scene((120, 120), shift=s, noise=0.002) for s in ((0, 0), shift))
    fused = cg.fuse(moved.hsi, moved.msi).compute()
    np.testing.assert_allclose(estimates(fused)["shift"], shift, atol=0.02)
    # The synthetic cube's outer pixels look beyond the truth.
    inner = ndimage.binary_erosion(np.isfinite(fused[0]), iterations=6)
    assert loss(fused, cg.fuse(plain.hsi, plain.msi), plain.truth, inner) < 0.5


def test_ground_that_the_shifted_cube_misses_has_no_data():
    scene = make_scene(shift=(0, 5))
    missing = np.isnan(cg.fuse(scene.hsi, scene.msi)[0]).values
    assert missing[:, :12].all()
    assert not missing[:, 15:].any()


@pytest.mark.parametrize("side", [192, 480], ids=["one patch", "sampled"])
def test_a_drifting_shift_is_followed(side):
    scene = make_scene((side, side), bands=12, noise=0.002)
    hsi, declared, moved = seen_at(scene, lambda y, x: (2 + 0.4 * x, -1 - 0.4 * y + 0.2 * x * x))
    np.testing.assert_allclose(geometry(hsi, scene.msi).drift(*declared) / 3, moved, atol=0.05)


@pytest.mark.parametrize("side", [300, 480], ids=["one patch", "sampled"])
def test_a_shift_of_thirty_coarse_pixels_is_found(side):
    scene = make_scene((side, side), bands=12, noise=0.002)
    hsi = scene.hsi.assign_coords(x=scene.hsi.x + 30 * 30, y=scene.hsi.y + 30 * 22.5)
    np.testing.assert_allclose(estimates(cg.fuse(hsi, scene.msi))["shift"], (22.5, -30), atol=0.02)


def test_relief_is_followed():
    scene = make_scene((150, 150), bands=12, noise=0.002)
    hsi = seen_at(scene, lambda y, x: (0.3 * np.sin(7 * x + 3 * y), 0.3 * np.cos(8 * y)))[0]
    fused, inner = cg.fuse(hsi, scene.msi), np.pad(np.ones((138, 138), bool), 6)
    assert estimates(fused)["dense_field"]
    assert loss(fused, cg.fuse(scene.hsi, scene.msi), scene.truth, inner) < 1.5


def test_tiles_agree_under_drift():
    scene = make_scene((192, 192), bands=12, noise=0.002)
    hsi = seen_at(scene, lambda y, x: (0.2 * x, -0.2 * y))[0]
    whole, tiled = (cg.fuse(hsi, scene.msi, tile=tile).values for tile in (192, 64))
    worst = max(np.nanmean((whole - tiled) ** 2, axes).max() for axes in ((0, 1), (0, 2)))
    assert worst**0.5 < 0.15 * rms_error(whole, scene.truth)


@pytest.mark.parametrize(("ratio", "fwhm"), [(3, 0.7), (3, 1.9), (25 / 3, 1.2), (2, 1)])
def test_the_width_of_the_blur_is_found(ratio, fwhm):
    scene = make_scene((150, 150), ratio=ratio, psf_fwhm=fwhm, bands=20, noise=0.001)
    np.testing.assert_allclose(estimates(cg.fuse(scene.hsi, scene.msi))["psf_fwhm"], fwhm, 0.05)


def test_each_axis_has_its_own_shape():
    scene = make_scene((120, 120), ratio=4, bands=20)
    box, tent = np.array([0, 0, 1, 1, 1, 1, 0, 0]) / 4, np.array([1, 3, 5, 7, 7, 5, 3, 1]) / 32
    blurred = ndimage.correlate(scene.truth.values, np.outer(box, tent)[None])
    found = geometry(holding(scene.hsi, blurred[:, 2::4, 2::4]), scene.msi)
    for psf, true in zip(found.psf, (box, tent), strict=True):
        weights = psf.kernel(np.arange(-3.5, 4))
        np.testing.assert_allclose(weights / weights.sum(), true, atol=0.005)


def test_what_the_user_gives_is_used_as_given():
    scene = make_scene(shift=(1, 0), psf_fwhm=1.2)
    with pytest.warns(cg.CmlptrWarning, match="1.0 coarse pixels off.*register=False"):
        found = estimates(cg.fuse(scene.hsi, scene.msi, psf_fwhm=1, register=False))
    assert found["shift"] == [0, 0]
    np.testing.assert_allclose(found["psf_fwhm"], 1, 0.01)
    np.testing.assert_allclose(found["measured_shift"], (1, 0), atol=0.02)


def test_a_wrong_blur_warns_and_still_beats_upsampling():
    scene = make_scene(noise=0.002)
    with pytest.warns(cg.CmlptrWarning, match="`psf_fwhm` 1.6 is used as given"):
        fused = cg.fuse(scene.hsi, scene.msi, psf_fwhm=1.6)
    assert rms_error(fused, scene.truth) < rms_error(upsampled(scene), scene.truth) / 1.8


def test_bands_that_lie_apart_are_brought_together():
    scene = make_scene((120, 120), noise=0.002)
    offsets = np.array([(0, 0), (2, 0), (0, -2), (0, 0), (-1, 1), (0, 0)])
    bands = zip(scene.msi.values, offsets, strict=True)
    msi = holding(
        scene.msi, [ndimage.shift(band, by, order=5, mode="reflect") for band, by in bands]
    )
    fused, inner = cg.fuse(scene.hsi, msi), np.pad(np.ones((108, 108), bool), 6)
    found = [band["shift"] for band in estimates(fused)["fine_bands"]]
    np.testing.assert_allclose(found, offsets / 3, atol=0.02)
    assert loss(fused, cg.fuse(scene.hsi, scene.msi), scene.truth, inner) < 1


def test_the_output_lies_on_the_fine_image_however_slight_the_shift():
    scene = make_scene((120, 120), noise=0.001)
    offsets = zip(scene.msi.values, [0.3, 0.3, 0.3, 0.3, 0.6, 0.6], strict=True)
    msi = holding(scene.msi, [ndimage.shift(band, (0, x), mode="reflect") for band, x in offsets])
    np.testing.assert_allclose(estimates(cg.fuse(scene.hsi, msi))["shift"], (0, 0.1), atol=0.02)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_two_different_places_are_refused(seed):
    with pytest.raises(cg.CmlptrError, match="do not show the same place"):
        cg.fuse(make_scene().hsi, make_scene(seed=seed).msi)


@pytest.mark.parametrize("method", ["guided", "paper"])
@pytest.mark.parametrize("shape", [(3, 3), (9, 12), (3, 60)])
def test_a_tiny_scene_falls_back_with_a_warning(shape, method):
    scene = make_scene(shape, noise=0.002)
    with pytest.warns(cg.CmlptrWarning, match="too small"):
        fused = cg.fuse(scene.hsi, scene.msi, method=method)
    assert estimates(fused)["measured_shift"] is None
    assert rms_error(fused, scene.truth) < 0.1


@pytest.mark.parametrize("noise", [0, 0.002])
def test_a_flat_scene_falls_back_with_a_warning(noise):
    scene, rng = make_scene(), np.random.default_rng(0)
    hsi, msi = (holding(a, rng.normal(0.3, noise, a.shape)) for a in (scene.hsi, scene.msi))
    with pytest.warns(cg.CmlptrWarning, match="too flat"):
        fused = cg.fuse(hsi, msi)
    np.testing.assert_allclose(fused, 0.3, atol=3 * noise + 1e-6)


@pytest.mark.parametrize(("order", "most"), [(0, 2.5), (1, 1.5)], ids=["nearest", "bilinear"])
def test_the_errors_of_a_resampled_cube_stay_out_of_the_result(order, most):
    scene = make_scene((150, 150), noise=0.002)
    index = np.indices(scene.hsi.shape[1:])
    # The sensor's own pixels lie askew to the map, and its producer resampled them onto it.
    askew = np.array([[1, 0.2], [-0.2, 1]])
    own = np.tensordot(np.linalg.inv(askew), np.indices((80, 80)) - 15, 1)
    blurred = ndimage.gaussian_filter(scene.truth.values, (0, 1.27, 1.27))
    recorded = [ndimage.map_coordinates(band, 3 * own + 1, mode="reflect") for band in blurred]
    places = np.tensordot(askew, index, 1) + 15
    hsi = holding(scene.hsi, [ndimage.map_coordinates(b, places, order=order) for b in recorded])
    error = rms_error(cg.fuse(hsi, scene.msi), scene.truth)
    assert error < most * rms_error(cg.fuse(scene.hsi, scene.msi), scene.truth)
