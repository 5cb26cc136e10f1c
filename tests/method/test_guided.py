from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

import cmlptr_geo as cg
from cmlptr_geo import fusion
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.settings import FuseSettings
from tests.method.helpers import holding, loss
from tests.scenes import make_scene, raster, rms_error

CHANGED = np.zeros((120, 120), bool)
CHANGED[25:63, 40:78] = True


@pytest.fixture(scope="module")
def scene():
    return make_scene((120, 120), bands=60, materials=8, noise=0.004)


@pytest.fixture(scope="module")
def fused(scene):
    return cg.fuse(scene.hsi, scene.msi).compute()


def degraded(cube, ratio=3):
    """Block means: near enough to the blur for a depth or a level."""
    bands, rows, cols = cube.shape
    return np.asarray(cube).reshape(bands, rows // ratio, ratio, cols // ratio, ratio).mean((2, 4))


def test_the_guided_method_beats_the_papers(scene, fused):
    assert loss(fused, cg.fuse(scene.hsi, scene.msi, method="paper"), scene.truth) < -2


@pytest.mark.parametrize("part", ["denoiser_classes", "kernels", "wiener"])
def test_each_main_part_earns_its_place(scene, fused, part):
    plan = fusion.plan(scene.hsi, scene.msi, FuseSettings())
    assert loss(fusion.prepare(plan, Tuning(**{part: 0})).cube(), fused, scene.truth) > 0.1


def test_the_prior_acts_and_gamma_reaches_it(scene, fused):
    other = cg.fuse(scene.hsi, scene.msi, gamma=100)
    assert 0 < rms_error(other, fused) < 0.1 * rms_error(fused, scene.truth)


def test_the_same_input_gives_the_same_output(scene, fused):
    np.testing.assert_array_equal(cg.fuse(scene.hsi, scene.msi), fused)


def test_error_falls_with_the_ratio():
    scenes = (make_scene(ratio=ratio, materials=8, noise=0.002) for ratio in (8, 6, 4, 3, 2))
    errors = [rms_error(cg.fuse(scene.hsi, scene.msi), scene.truth) for scene in scenes]
    assert all(finer < coarser for coarser, finer in pairwise(errors))


@pytest.mark.parametrize("change", ["cloud", "harvest"])
def test_a_change_is_flagged_and_spoils_nothing_else(scene, fused, change):
    values = scene.msi.values
    other = 0.9 if change == "cloud" else values * np.linspace(1.6, 0.6, 6)[:, None, None]
    msi = holding(scene.msi, np.where(CHANGED, other, values))
    result = cg.fuse(scene.hsi, msi)
    assert loss(result, fused, scene.truth, ~CHANGED) < 0.5
    # Inside, the spectra are the cube's, not the cloud's.
    inside = np.s_[:, 11:19, 15:24]
    assert rms_error(degraded(result)[inside], degraded(scene.truth)[inside]) < 0.02
    error, flagged = cg.uncertainty(scene.hsi, msi).values
    assert flagged[CHANGED].mean() > 0.9
    assert flagged[~CHANGED].mean() < 0.03
    assert error[CHANGED].mean() > 2 * error[~CHANGED].mean()


@pytest.mark.parametrize("side", [120, 480], ids=["a scene that is its own sample", "a larger one"])
def test_a_rare_absorption_keeps_its_depth(side):
    scene = make_scene((side, side), bands=60, noise=0.003)
    band, patch = 24, np.s_[68:71, 68:71] if side > 120 else np.s_[20:23, 20:23]
    hsi = scene.hsi.copy()
    hsi[band, *patch] -= 0.03
    plain, marked = (cg.fuse(cube, scene.msi)[[band]] for cube in (scene.hsi, hsi))
    assert (degraded(plain) - degraded(marked))[0][patch].mean() > 0.9 * 0.03


def test_coarser_fine_bands_are_used_at_their_own_resolution(scene):
    sharp, others = scene.msi[:3], scene.msi[3:]
    grid = others.rio.transform() @ others.rio.transform().scale(2)
    blunt = raster(degraded(others, 2), grid, others.wavelength, others.fwhm)
    enlarged = blunt.rio.reproject_match(sharp, resampling=2)
    own, alone, upsampled = (
        cg.fuse(scene.hsi, m) for m in ([sharp, blunt], sharp, [sharp, enlarged])
    )
    assert loss(own, alone, scene.truth) < -0.3
    assert loss(own, upsampled, scene.truth) < -0.3


def test_bounds_give_a_crop_of_the_whole(scene, fused):
    left, _, _, top = fused.rio.bounds()
    part = cg.fuse(scene.hsi, scene.msi, bounds=(left + 300, top - 700, left + 800, top - 400))
    assert rms_error(part, fused[:, 40:70, 30:80]) < 0.05 * rms_error(fused, scene.truth)


@pytest.mark.parametrize("method", ["guided", "paper"])
def test_the_predicted_error_has_the_true_size_and_pattern(scene, method):
    predicted = cg.uncertainty(scene.hsi, scene.msi, method=method)
    result = cg.fuse(scene.hsi, scene.msi, method=method)
    true = np.sqrt(np.square(result.values - scene.truth.values).mean(0))
    assert predicted.band_name.values.tolist() == ["rms_error", "disagreement"]
    error, flagged = predicted.values
    assert 0.5 < np.linalg.norm(error) / np.linalg.norm(true) < 2
    assert stats.spearmanr(error, true, axis=None).statistic > 0.2
    assert not flagged.any()
