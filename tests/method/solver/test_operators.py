import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from cmlptr_geo.method.solver.operators import SeparableOperator, blur_matrix

sizes = st.integers(2, 130)


@given(sizes, sizes, st.floats(1, 9), st.floats(-20, 20), st.floats(0.2, 3))
def test_operator_is_the_matrix_product_with_its_adjoint_and_a_norm_bound(
    height, width, ratio, offset, fwhm
):
    down, across = (
        blur_matrix(np.arange(0, size, ratio) + offset, size, fwhm * ratio)
        for size in (height, width)
    )
    operator, rng = SeparableOperator(down, across), np.random.default_rng(0)
    down, across = down.toarray(), across.toarray()
    fine = rng.normal(size=(2, height, width)).astype("float32")
    coarse = rng.normal(size=(2, len(down), len(across))).astype("float32")

    np.testing.assert_allclose(operator.degrade(fine), down @ fine @ across.T, atol=1e-5)
    assert np.vdot(operator.degrade(fine), coarse) == pytest.approx(
        np.vdot(fine, operator.adjoint(coarse)), abs=1e-3
    )
    exact = np.linalg.norm(down, 2) * np.linalg.norm(across, 2)
    assert exact * 0.9999 <= operator.norm <= 2 * exact


def test_any_dense_matrix_will_do_even_with_empty_rows():
    rng = np.random.default_rng(1)
    down, across, coarse = (rng.normal(size=shape) for shape in [(40, 90), (7, 11), (1, 40, 7)])
    down[:30] = down[:, 20:] = 0
    result = SeparableOperator(down, across).adjoint(coarse)
    np.testing.assert_allclose(result, down.T @ coarse @ across, atol=1e-4)


def test_blur_on_whole_pixels_is_scipys_mirrored_gaussian():
    signal, sigma = np.random.default_rng(2).random(30), 4 / np.sqrt(8 * np.log(2))
    expected = ndimage.gaussian_filter1d(signal, sigma, mode="reflect", radius=5)
    np.testing.assert_allclose(blur_matrix(np.arange(30), 30, 4) @ signal, expected, atol=1e-8)


def test_blur_is_centred_between_pixels():
    centres = np.array([20.25, 31.5, 40.9])
    np.testing.assert_allclose(blur_matrix(centres, 60, 3) @ np.arange(60), centres, atol=5e-3)


def test_a_vanishing_blur_picks_the_nearest_pixel():
    np.testing.assert_array_equal(blur_matrix([1.3, 2.5], 4, 1e-3) @ np.arange(4), [1, 2.5])
