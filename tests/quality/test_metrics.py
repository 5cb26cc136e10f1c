import dask.array as da
import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.quality import metrics
from cmlptr_geo.quality.metrics import score, spectral_angles
from tests.scenes import make_scene


@pytest.fixture
def cubes():
    truth = 300 * make_scene((45, 53), bands=6).truth.values.astype(float)
    return truth, truth + np.random.default_rng(0).normal(size=truth.shape) * truth[:, :1, :1] / 9


def test_psnr_and_ssim_are_scikit_images(cubes):
    peak, scores = cubes[0].max(), score(*cubes, 4)
    psnr = [peak_signal_noise_ratio(a, b, data_range=peak) for a, b in zip(*cubes, strict=True)]
    ssim = structural_similarity(
        *cubes, data_range=peak, channel_axis=0, gaussian_weights=True, use_sample_covariance=False
    )
    assert (scores.psnr, scores.ssim) == pytest.approx((np.mean(psnr), ssim))


def test_ergas_and_sam_in_closed_form():
    truth = np.ones((2, 4, 4))
    scores = score(truth, truth * np.array([1, 3**0.5])[:, None, None], ratio=5)
    assert scores.sam == pytest.approx(60 - 45)
    assert scores.ergas == pytest.approx(100 / 5 * (3**0.5 - 1) / 2**0.5)
    assert np.isnan(scores.ssim)


def test_a_perfect_result(cubes):
    assert score(cubes[0], cubes[0], 4) == pytest.approx((np.inf, 0, 0, 1), abs=1e-5)


def test_small_lazy_blocks_give_the_same_scores(cubes, monkeypatch):
    whole = score(*cubes, 4)
    monkeypatch.setattr(metrics, "_VALUES_PER_BLOCK", 6 * 17**2)
    assert score(*(da.from_array(cube, (2, 20, 30)) for cube in cubes), 4) == pytest.approx(whole)


def test_missing_pixels_and_empty_bands_are_left_out(cubes):
    truth, result = (np.pad(cube, ((0, 2), (7, 0), (0, 9))) for cube in cubes)
    truth[:, :7] = result[:, :, -9:] = result[-1] = np.nan
    assert score(truth, result, 4) == pytest.approx(score(*cubes, 4))


def test_a_black_result_is_at_a_right_angle_and_a_black_reference_at_none():
    angles = spectral_angles(np.array([[1.0, 0], [2, 0]]), np.array([[0.0, 1], [0, 1]]))
    np.testing.assert_array_equal(angles, [90, np.nan])


def test_refusals(cubes):
    truth, result = cubes
    for pair, message in [
        ((truth, result[1:]), "shape"),
        ((truth, result * np.nan), "no data"),
        ((0 * truth, result), "no positive"),
    ]:
        with pytest.raises(CmlptrError, match=message):
            score(*pair, 4)
