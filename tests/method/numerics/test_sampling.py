import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.spatial.degradation import Geometry
from cmlptr_geo.method.spatial.drift import Drift
from cmlptr_geo.method.spatial.psf import Psf
from cmlptr_geo.method.spatial.resampling import translated

SHAPE = 61, 74
DRIFT = Drift(
    np.array([[1.0, 0.4, 0.9, 0, 0.2, 0], [-2.0, -0.8, 0.3, 0.2, 0, 0.3]]), (0, 61, 0, 74)
)
SHIFTS = pytest.mark.parametrize(
    ("drift", "relief"),
    [(Drift.constant((1.3, -0.6)), 0), (DRIFT, 0), (DRIFT, 0.4)],
    ids=["steady", "drift", "relief"],
)


def sampled(drift, relief=0, ratio=3.0):
    """The operators, and where each coarse pixel truly lies."""
    rows, cols = ((np.arange(-3, size / ratio + 3) + 0.5) * ratio - 0.5 for size in SHAPE)
    # Each coarse pixel holds its own declared position.
    coarse = Layer(np.array(np.meshgrid(rows, cols, indexing="ij")), rows, cols, (ratio, ratio))
    fine = Layer(np.empty((0, *SHAPE)), np.arange(SHAPE[0]), np.arange(SHAPE[1]), (1, 1))
    geometry = Geometry((Psf(0.42 * ratio),) * 2, drift)
    coarse = geometry.over(coarse, fine)
    field = relief * np.sin(coarse.values[::-1] / (5 * ratio))
    true = coarse.values + drift(*coarse.values) + field
    return geometry.degradation(coarse, fine).moved(field), true


@SHIFTS
@given(ratio=st.floats(1.5, 9))
def test_the_adjoint_identity_and_the_norm_bound(drift, relief, ratio):
    degradation, rng = sampled(drift, relief, ratio)[0], np.random.default_rng(0)
    fine = rng.standard_normal((2, *SHAPE)).astype(np.float32)
    seen = degradation.degrade(fine)
    coarse = rng.standard_normal(seen.shape).astype(np.float32)
    assert np.vdot(seen, coarse) == pytest.approx(
        np.vdot(fine, degradation.adjoint(coarse)), abs=1e-3
    )
    assert np.linalg.norm(degradation.adjoint(seen)) <= degradation.norm * np.linalg.norm(seen)


def test_a_steady_blur_is_scipys():
    degradation, true = sampled(Drift.constant())
    image = np.random.default_rng(0).standard_normal(SHAPE)
    expected = ndimage.gaussian_filter(image, 1.26, truncate=3.5)[1::3, 1::3]
    np.testing.assert_allclose(degradation.degrade(image[None])[0][:20, :25], expected, atol=1e-3)
    assert true[:, 0, 0].tolist() == [1, 1]


@SHIFTS
@pytest.mark.parametrize("ratio", [3, 25 / 3])
def test_each_coarse_pixel_looks_at_its_true_position(drift, relief, ratio):
    degradation, true = sampled(drift, relief, ratio)
    whole = degradation.hidden() < 1e-4
    found = degradation.degrade(np.indices(SHAPE))
    np.testing.assert_allclose(found[:, whole], true[:, whole], atol=0.02)
    assert whole.mean() > 0.25


@SHIFTS
def test_deblurring_is_undone_by_degrading(drift, relief):
    degradation, true = sampled(drift, relief)
    coarse = np.random.default_rng(0).standard_normal((1, *true.shape[1:]))
    again = degradation.degrade(degradation.deblur(coarse))
    np.testing.assert_allclose(again[:, 4:-4, 4:-4], coarse[:, 4:-4, 4:-4], atol=0.2)
    np.testing.assert_allclose(degradation.deblur(np.ones_like(coarse)), 1, atol=1e-3)


@SHIFTS
def test_the_nearest_coarse_pixel_is_within_half_a_step(drift, relief):
    degradation, true = sampled(drift, relief)
    gaps = np.abs(degradation.nearest(true) - np.indices(SHAPE))
    assert gaps[:, 6:-6, 6:-6].max() < 1.65


def test_a_hole_hides_its_share_of_a_footprint():
    valid = np.ones(SHAPE, bool)
    valid[:, 38:] = False
    degradation, true = sampled(Drift.constant((0, 0.5)))
    on_the_edge = np.isclose(true[1, 5], 37.5)
    assert degradation.hidden(valid)[5, on_the_edge] == pytest.approx(0.5, abs=1e-3)


def test_a_translated_wave_is_the_same_wave_further_on():
    rows, cols = np.indices(SHAPE)
    moved = translated(np.sin(0.7 * rows + 1.1 * cols), np.array([0.3, -1.6]))
    expected = np.sin(0.7 * (rows + 0.3) + 1.1 * (cols - 1.6))
    np.testing.assert_allclose(moved[6:-6, 6:-6], expected[6:-6, 6:-6], atol=0.02)
