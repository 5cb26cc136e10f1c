import dataclasses
import logging
import math
import warnings

import numpy as np
import pytest
from scipy import ndimage

import cmlptr_geo as cg
from cmlptr_geo import fusion
from cmlptr_geo.align.pair import Pair
from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.spatial.degradation import Geometry
from cmlptr_geo.quality import consistency, reduced_scale
from cmlptr_geo.quality.degrading import coarsened
from cmlptr_geo.settings import FuseSettings
from tests.scenes import make_scene, raster, rms_error, upsampled

pytestmark = pytest.mark.filterwarnings("error::cmlptr_geo.CmlptrWarning")


@pytest.fixture(scope="module")
def scene():
    return make_scene((150, 150), noise=0.001)


@pytest.fixture(scope="module")
def check(scene):
    return scene.hsi.cmlptr.self_check(scene.msi)


def test_a_good_pair_passes_and_reads_plainly(check):
    assert check.beats_upsampling and not check.warnings
    assert check.reduction == check.ratio == pytest.approx(3)
    assert f"{check.fused_error:.3g} fused" in str(check) and "too small" not in str(check)
    assert check.by_band.wavelength.values[[0, -1]].tolist() == [420, 2400]
    assert np.sqrt((check.by_band.fused_error**2).mean()) == pytest.approx(check.fused_error)
    with pytest.raises(dataclasses.FrozenInstanceError):
        check.ratio = 1


def test_the_trial_agrees_with_one_made_by_hand(scene, check):
    def shrunk(image):
        blurred = ndimage.gaussian_filter(image.values, (0, 3 / 2.355, 3 / 2.355))
        grid = image.rio.transform() @ image.rio.transform().scale(3)
        return raster(blurred[:, 1::3, 1::3], grid, image.wavelength, image.fwhm)

    truth = scene.hsi[:, 1:49, 1:49]
    hsi, msi = shrunk(truth), shrunk(scene.msi[:, 3:147, 3:147])
    places = np.meshgrid(*[(np.arange(48) - 1) / 3] * 2, indexing="ij")
    cubic = [ndimage.map_coordinates(band, places, mode="nearest") for band in hsi.values]
    assert check.upsampled_error == pytest.approx(rms_error(cubic, truth), rel=0.05)
    fused = fusion.prepare(fusion.plan(scene.hsi, scene.msi, FuseSettings()))
    assert check.fused_error == pytest.approx(rms_error(cg.fuse(hsi, msi), truth), rel=0.25)
    assert check.fused_error <= check.expected_error < 2 * rms_error(fused.cube(), scene.truth)


def test_the_misfit_is_no_more_than_the_noise(scene, check):
    for misfit, image in (check.cube_misfit, scene.hsi), (check.fine_misfit, scene.msi):
        assert 0.1 < misfit / (0.001 / float(np.sqrt((image**2).mean()))) < 1.5


def test_a_result_too_bright_by_a_tenth_misfits_both_inputs_by_that(scene, monkeypatch):
    fuse_patch = consistency.fuse_patch
    monkeypatch.setattr(consistency, "fuse_patch", lambda *args: 1.1 * fuse_patch(*args))
    fused = fusion.prepare(fusion.plan(scene.hsi, scene.msi, FuseSettings()))
    misfits = consistency.misfits(fused.calibration, fused.sample)
    assert [each.misfit for each in misfits] == pytest.approx((0.1, 0.1), abs=0.003)


def test_fusion_that_truly_loses_to_upsampling_is_warned_of():
    scene = make_scene((120, 120), ratio=2, materials=6)
    poor = {"method": "paper", "rank": 1}
    with pytest.warns(cg.CmlptrWarning, match="likely to be worse than cubic upsampling"):
        fused = cg.fuse(scene.hsi, scene.msi, **poor)
    assert rms_error(fused, scene.truth) > rms_error(upsampled(scene), scene.truth)
    with (
        pytest.warns(cg.CmlptrWarning, match="likely to be worse than cubic upsampling"),
        pytest.warns(cg.CmlptrWarning, match="does not beat cubic upsampling") as caught,
    ):
        check = cg.self_check(scene.hsi, scene.msi, **poor)
    assert check.beats_upsampling is False and "does not beat" in str(check)
    assert caught[-1].filename == __file__


@pytest.mark.parametrize(
    ("shape", "ratio", "shift", "reduction"),
    [
        ((140, 110), 2.5, (0, 0), 2.5),
        ((90, 90), 1.5, (0, 0), 1.5),
        ((150, 150), 3, (2.4, -3.3), 3),
        ((330, 330), 10, (0, 0), 3),
        ((45, 420), 3, (0, 0), 3),
    ],
)
def test_any_ratio_shift_and_shape(shape, ratio, shift, reduction):
    scene = make_scene(shape, ratio=ratio, shift=shift, bands=24, noise=0.001)
    check = cg.self_check(scene.hsi, scene.msi)
    assert check.reduction == pytest.approx(reduction)
    assert ("too small" in str(check)) == (reduction < ratio)
    assert check.fused_error < 0.4 * check.upsampled_error
    assert max(check.cube_misfit, check.fine_misfit) < 0.01


def test_a_tiny_scene_is_said_to_be_untested():
    scene = make_scene((33, 33))
    with pytest.warns(cg.CmlptrWarning, match="could not be tested.*too small"):
        check = cg.self_check(scene.hsi, scene.msi)
    assert check.beats_upsampling is None and math.isnan(check.fused_error)
    assert check.by_band.fused_error.isnull().all()
    assert check.cube_misfit < 0.01 and "RMS error" not in str(check)


def test_a_flat_scene_is_no_victory(scene):
    with pytest.warns(cg.CmlptrWarning) as caught:
        check = cg.self_check(0 * scene.hsi + 0.2, 0 * scene.msi + 0.3)
    assert check.beats_upsampling is None and "no detail" in str(caught[-1].message)


def test_a_wrong_blur_shows_as_a_misfit(scene):
    with pytest.warns(cg.CmlptrWarning) as caught:
        check = cg.self_check(scene.hsi, scene.msi, psf_fwhm=8)
    assert max(check.cube_misfit, check.fine_misfit) > 0.2
    assert "`psf_fwhm`" in str(caught[-1].message)


def test_holes_and_bad_bands_spoil_nothing(scene, check):
    hsi, msi = scene.hsi.copy(), scene.msi.copy()
    hsi = hsi.assign_coords(good=("band", np.arange(40) != 7))
    hsi[7] = 1e6
    hsi[:, 30:38, 5:20] = msi[:, 20:50, 90:] = np.nan
    holed = cg.self_check(hsi, msi)
    assert np.flatnonzero(holed.by_band.fused_error.isnull()).tolist() == [7]
    assert holed.upsampled_error == pytest.approx(check.upsampled_error, rel=0.2)
    assert holed.fused_error < 2 * check.fused_error
    assert holed.cube_misfit < 2 * check.cube_misfit


def test_coarser_fine_bands_stay_coarser_in_the_trial(scene, monkeypatch):
    calibrate, steps = reduced_scale.calibrate, []

    def spy(patches, *args):
        steps.extend(layer.step for layer in (*patches[0].fine, patches[0].coarse))
        return calibrate(patches, *args)

    monkeypatch.setattr(reduced_scale, "calibrate", spy)
    swir = scene.msi[4:]
    halved = swir.coarsen(y=2, x=2).mean().values
    grid = swir.rio.transform() @ swir.rio.transform().scale(2)
    layers = [scene.msi[:4], raster(halved, grid, swir.wavelength, swir.fwhm)]
    check = cg.self_check(scene.hsi, layers)
    assert np.allclose(steps, [(1, 1), (2, 2), (3, 3)])
    assert check.fused_error < 0.5 * check.upsampled_error and check.fine_misfit < 0.01


def test_the_inner_calibration_is_silent(scene, caplog):
    hsi = scene.hsi.copy()
    hsi[3] = np.nan

    def messages(function):
        caplog.clear()
        with warnings.catch_warnings(record=True) as caught, caplog.at_level(logging.DEBUG):
            warnings.simplefilter("always", cg.CmlptrWarning)
            function(hsi, scene.msi)
        ours = [line for name, _, line in caplog.record_tuples if name.startswith("cmlptr_geo")]
        return [str(warning.message) for warning in caught], ours

    said = messages(cg.self_check)
    assert all(said) and said == messages(cg.fuse)


def test_what_is_read_does_not_grow_with_the_scene(monkeypatch):
    tile, patches, pixels = make_scene((120, 120), bands=10), Pair.patches, []

    def counted(self, windows, margin):
        read = patches(self, windows, margin)
        pixels[-1] += sum(patch.fine[0].values[0].size for patch in read)
        return read

    def mirrored(image, times):
        grown = [(0, 0), *[(0, (times - 1) * image.shape[1])] * 2]
        values = np.pad(image.values, grown, "symmetric")
        return raster(values, image.rio.transform(), image.wavelength, image.fwhm)

    monkeypatch.setattr(Pair, "patches", counted)
    for times in 7, 14:
        pixels.append(0)
        assert cg.self_check(mirrored(tile.hsi, times), mirrored(tile.msi, times)).beats_upsampling
    assert pixels[1] < 1.2 * pixels[0] and pixels[1] < (14 * 120) ** 2 / 4


def test_a_ramp_keeps_its_place_when_coarsened():
    lines = 100.0 + np.arange(60)
    ramp = Layer((lines[:, None] + 2 * lines)[None].astype(np.float32), lines, lines, (1, 1))
    geometry = Geometry.declared((8, 8))
    coarse = coarsened(ramp, geometry.psf, (8, 8), (2.5, 4))
    assert coarse.values.shape == (1, 24, 15) and coarse.rows[0] == 100.75
    expected = coarse.rows[:, None] + 2 * coarse.cols
    np.testing.assert_allclose(coarse.values[0, 2:-2, 2:-2], expected[2:-2, 2:-2], atol=0.01)
