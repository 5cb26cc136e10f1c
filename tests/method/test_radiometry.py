import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import cmlptr_geo as cg
from cmlptr_geo import fusion
from cmlptr_geo.method.numerics.statistics import non_negative, ridge
from cmlptr_geo.settings import FuseSettings
from tests.method.helpers import estimates, holding, loss
from tests.scenes import FINE_BANDS, make_scene, rms_error, save, upsampled


@pytest.fixture(scope="module")
def scene():
    return make_scene((120, 120), bands=80, materials=8, noise=0.002)


@pytest.fixture(scope="module")
def fused(scene):
    return cg.fuse(scene.hsi, scene.msi).compute()


def of_bands(fused, key):
    return [band[key] for band in estimates(fused)["fine_bands"]]


def test_noise_and_rank_are_found():
    scene = make_scene((120, 120), bands=80, materials=4, noise=0.002)
    fused = cg.fuse(scene.hsi, scene.msi)
    found = estimates(fused)
    np.testing.assert_allclose(found["cube_noise"], 0.002, 0.15)
    np.testing.assert_allclose(of_bands(fused, "noise"), 0.002, 0.4)
    assert found["rank"] in (4, 5)


@pytest.mark.parametrize("method", ["guided", "paper"])
def test_gains_and_offsets_are_found_and_cost_nothing(scene, method):
    gain = np.linspace(0.8, 250, 6)
    msi = holding(scene.msi, scene.msi.values * gain[:, None, None] + 0.1)
    plain, result = (cg.fuse(scene.hsi, image, method=method) for image in (scene.msi, msi))
    np.testing.assert_allclose(of_bands(result, "gain"), gain, 0.02)
    np.testing.assert_allclose((np.array(of_bands(result, "offset")) - 0.1) / gain, 0, atol=0.006)
    assert abs(loss(result, plain, scene.truth)) < 0.05


def test_a_response_moves_from_its_declared_centre_and_stays_non_negative(scene):
    msi = scene.msi.assign_coords(wavelength=scene.msi.wavelength + 25)
    made = fusion.prepare(fusion.plan(scene.hsi, msi, FuseSettings()))
    centres = [centre for centre, _ in FINE_BANDS]
    np.testing.assert_allclose(of_bands(made.cube(), "centre_nm"), centres, atol=6)
    assert made.calibration.model.observation.dates[0].responses.matrix.min() >= 0


def test_a_given_response_is_kept(scene, tmp_path):
    table = tmp_path / "bands.csv"
    table.write_text("centre,fwhm\n" + "".join(f"{c + 25},{w}\n" for c, w in FINE_BANDS))
    found = of_bands(cg.fuse(scene.hsi, scene.msi, srf=table), "centre_nm")
    np.testing.assert_allclose(found, [centre + 25 for centre, _ in FINE_BANDS], atol=1)


def test_bands_without_wavelengths_serve_as_well(scene, fused):
    result = cg.fuse(scene.hsi, scene.msi.drop_vars(["wavelength", "fwhm"]))
    assert loss(result, fused, scene.truth) < 0.2


def test_bands_beyond_the_cube_still_guide(scene):
    visible = scene.hsi.wavelength < 1000
    with_all, without = (cg.fuse(scene.hsi[visible], scene.msi[:n]) for n in (6, 4))
    assert "gain" not in estimates(with_all)["fine_bands"][5]
    assert loss(with_all, without, scene.truth[visible]) < 0


def test_one_panchromatic_band_beats_upsampling(scene):
    pan = scene.msi[:4].mean("band")
    error = rms_error(cg.fuse(scene.hsi, pan), scene.truth)
    assert error < 0.95 * rms_error(upsampled(scene), scene.truth)


def test_the_papers_method_follows_one_panchromatic_band(scene):
    pan = scene.msi[:4].mean("band")
    seen = cg.fuse(scene.hsi, pan, method="paper")[scene.hsi.wavelength < 900].mean("band")
    assert np.corrcoef(seen.diff("x").values.ravel(), pan.diff("x").values.ravel())[0, 1] > 0.95


def test_an_empty_band_is_flagged_and_spoils_nothing(scene, fused):
    hsi = scene.hsi.copy()
    hsi[10], hsi[20], hsi[30, :8] = np.nan, 0, np.nan
    with pytest.warns(cg.CmlptrWarning, match="are empty or constant.*: band 11, band 21$"):
        result = cg.fuse(hsi, scene.msi).compute()
    assert np.flatnonzero(~result.good).tolist() == [10, 20]
    assert np.isnan(result).sum(("y", "x"))[[10, 20, 30, 40]].values.tolist() == [
        14400,
        14400,
        2880,
        0,
    ]
    assert loss(result[40:], fused[40:], scene.truth[40:]) < 0.2


def test_images_with_no_valid_pixel_in_common_are_refused(scene):
    hsi, msi = scene.hsi.copy(), scene.msi.copy()
    hsi[:, :20], msi[:, 60:] = np.nan, np.nan
    with pytest.raises(cg.CmlptrError, match="no valid pixel in common"):
        cg.fuse(hsi, msi)


def test_ridge_fits_signal_and_ignores_noise():
    rng = np.random.default_rng(0)
    features, true = rng.standard_normal((20, 200)), rng.standard_normal(20)
    targets = np.array([true @ features, np.zeros(200)]) + rng.normal(0, [[0.01], [1]], (2, 200))
    weights = ridge(features @ features.T, features @ targets.T, np.square(targets).sum(1), 200)
    np.testing.assert_allclose(weights[:, 0], true, atol=0.005)
    least_squares = np.linalg.lstsq(features.T, targets[1])[0]
    assert np.linalg.norm(weights[:, 1]) < 0.3 * np.linalg.norm(least_squares)


def test_a_tone_curve_in_the_fine_image_stays_out_of_the_result(scene):
    values = scene.msi.values[:3]
    white = np.quantile(values, 0.97, axis=(1, 2), keepdims=True)
    toned = holding(scene.msi[:3], np.round(255 * (values / white).clip(0, 1) ** (1 / 2.2)))
    result = cg.fuse(scene.hsi, toned)
    assert estimates(result)["tone_exponent"] == 2.2
    assert loss(result, cg.fuse(scene.hsi, scene.msi[:3]), scene.truth) < 1


def test_colours_start_the_responses_and_do_not_bind_them(scene, tmp_path):
    for bands, centres in ([2, 1, 0], (665, 560, 490)), ([3, 2, 1], (842, 665, 560)):
        photograph = scene.msi[bands].drop_vars(["wavelength", "fwhm"])
        path = save(photograph, tmp_path / f"{bands[0]}.tif", photometric="RGB")
        np.testing.assert_allclose(
            of_bands(cg.fuse(scene.hsi, path), "centre_nm"), centres, atol=25
        )


def test_noisy_bands_that_nobody_flagged_spoil_nothing():
    scene = make_scene((120, 120), bands=80, shift=(0.6, 0.4), noise=0.002)
    hsi, clear = scene.hsi.copy(), np.arange(80) % 40 < 28
    hsi[~clear] = np.random.default_rng(0).normal(0, 2, hsi[~clear].shape)
    result, plain = (cg.fuse(cube, scene.msi) for cube in (hsi, scene.hsi[clear]))
    np.testing.assert_allclose(estimates(result)["shift"], (0.6, 0.4), atol=0.02)
    assert loss(result[clear], plain, scene.truth[clear]) < 0.3


def test_light_stays_positive_unless_the_cube_has_it_negative():
    scene = make_scene((120, 120), noise=0.002)
    floor = scene.hsi.min(("y", "x"))
    assert ((scene.truth - floor) < -0.01).mean() > 1e-3
    assert (
        cg.fuse(holding(scene.hsi, (scene.hsi - floor).values), scene.msi) < -0.01
    ).mean() < 2e-4
    lower = cg.fuse(holding(scene.hsi, scene.hsi.values - 0.35), scene.msi)
    assert loss(lower + 0.35, cg.fuse(scene.hsi, scene.msi), scene.truth) < 0.3


@given(st.integers(1, 40), st.integers(0, 1000))
def test_non_negative_least_squares_agree_with_scipy(size, seed):
    rng = np.random.default_rng(seed)
    design, target = rng.standard_normal((size + 5, size)).cumsum(1), rng.standard_normal(size + 5)
    ours = non_negative(design.T @ design, design.T @ target)
    np.testing.assert_allclose(ours, optimize.nnls(design, target)[0], atol=1e-7)


@pytest.mark.parametrize("flaw", ["inverted", "mislabelled"])
def test_fine_bands_that_fit_no_response_still_guide(scene, flaw):
    msi = -scene.msi if flaw == "inverted" else holding(scene.msi, scene.msi.values[::-1])
    error = rms_error(cg.fuse(scene.hsi, msi), scene.truth)
    assert error < rms_error(upsampled(scene), scene.truth) / 2.5
