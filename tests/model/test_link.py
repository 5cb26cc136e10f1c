import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.model.link import Link
from cmlptr_geo.model.optics import Blur, Optics, Shift

SHAPE = 61, 74
DRIFT = Shift(
    np.array([[1.0, 0.4, 0.9, 0, 0.2, 0], [-2.0, -0.8, 0.3, 0.2, 0, 0.3]]), (0, 61, 0, 74)
)
SHIFTS = pytest.mark.parametrize(
    "shift", [Shift.constant(1.3, -0.6), DRIFT], ids=["steady", "drift"]
)


def link(shift, ratio=3.0):
    rows, cols = ((np.arange(-3, size / ratio + 3) + 0.5) * ratio - 0.5 for size in SHAPE)
    # Each coarse pixel holds its own declared position.
    coarse = Layer(np.array(np.meshgrid(rows, cols, indexing="ij")), rows, cols, (ratio, ratio))
    fine = Layer(np.empty((0, *SHAPE)), np.arange(SHAPE[0]), np.arange(SHAPE[1]), (1, 1))
    blur = Blur.gaussian(0.42 * ratio)
    return Link(Optics((blur, blur), shift, error=0), coarse, fine)


@SHIFTS
@given(ratio=st.floats(1.5, 9))
def test_the_adjoint_identity_and_the_norm_bound(shift, ratio):
    spatial, rng = link(shift, ratio).spatial, np.random.default_rng(0)
    fine = rng.standard_normal((2, *SHAPE)).astype(np.float32)
    seen = spatial.degrade(fine)
    coarse = rng.standard_normal(seen.shape).astype(np.float32)
    assert np.vdot(seen, coarse) == pytest.approx(np.vdot(fine, spatial.adjoint(coarse)), abs=1e-3)
    assert np.linalg.norm(spatial.adjoint(seen)) <= spatial.norm * np.linalg.norm(seen)


@SHIFTS
@pytest.mark.parametrize("ratio", [3, 25 / 3])
def test_each_coarse_pixel_looks_at_its_true_position(shift, ratio):
    tied = link(shift, ratio)
    whole = tied.hidden(np.ones(SHAPE, bool)) < 1e-6
    true = tied.coarse + shift(*tied.coarse)
    np.testing.assert_allclose(tied.degrade(np.indices(SHAPE))[:, whole], true[:, whole], atol=0.01)
    assert whole.mean() > 0.3


@SHIFTS
def test_spreading_is_undone_by_degrading(shift):
    tied = link(shift)
    coarse = np.random.default_rng(0).standard_normal((1, *tied.coarse.shape[1:]))
    again = tied.degrade(tied.spread(coarse))
    np.testing.assert_allclose(again[:, 3:-3, 3:-3], coarse[:, 3:-3, 3:-3], atol=0.15)
    np.testing.assert_allclose(tied.spread(np.ones_like(coarse)), 1, atol=1e-3)


@SHIFTS
def test_the_nearest_coarse_pixel_is_within_half_a_step(shift):
    tied = link(shift)
    true = tied.coarse + shift(*tied.coarse)
    gaps = np.abs([tied.nearest(axis) for axis in true] - np.indices(SHAPE))
    assert gaps[:, 6:-6, 6:-6].max() < 1.6


def test_a_hole_hides_its_share_of_a_footprint():
    valid = np.ones(SHAPE, bool)
    valid[:, 38:] = False
    tied = link(Shift.constant(0, 0.5))
    on_the_edge = np.isclose(tied.coarse[1, 5], 37)
    assert tied.hidden(valid)[5, on_the_edge] == pytest.approx(0.5, abs=1e-3)
