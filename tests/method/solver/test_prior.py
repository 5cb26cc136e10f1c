import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmlptr_geo.method.solver.prior import GradientTerm, shrink
from tests.method.solver import oracle


@given(st.floats(0, 30), st.floats(1e-3, 50), st.floats(0.01, 20))
def test_shrink_is_as_good_as_brute_force(value, weight, gamma):
    def cost(x):
        return weight * oracle.psi(x, gamma) + (x - value) ** 2 / 2

    assert cost(shrink(value, weight, gamma)) <= cost(np.linspace(0, value, 20001)).min() + 1e-9


@pytest.mark.parametrize("axis", [1, 2])
@pytest.mark.parametrize("shape", [(3, 12, 16), (4, 9, 7), (5, 3, 2)])
def test_pull_matches_a_full_t_svd(shape, axis):
    maps, rho, gamma = np.random.default_rng(0).normal(size=shape), 0.1, 0.3
    d = oracle.difference(shape[axis])
    gradient = oracle.times(np.moveaxis(maps, 0, 2), d, axis)
    gap = oracle.proximal(gradient, 3 - axis, rho, gamma) - gradient

    term = GradientTerm(shape, axis, padded=False)
    pull = term.pull(maps.astype("float32"), 1 / (2 * rho), gamma, carry=0)

    np.testing.assert_allclose(np.moveaxis(pull, 0, 2), oracle.times(gap, d.T, axis), atol=1e-4)
    assert term.residual() == pytest.approx(np.linalg.norm(gap), rel=1e-4)


def test_padding_is_the_same_as_maps_extended_with_zeros():
    maps = np.random.default_rng(1).normal(size=(3, 10, 13)).astype("float32")
    wider = np.pad(maps, ((0, 0), (0, 0), (0, 2)))
    padded = GradientTerm(maps.shape, 1, padded=True).pull(maps, 4, 0.1, 0)
    plain = GradientTerm(wider.shape, 1, padded=False).pull(wider, 4, 0.1, 0)
    np.testing.assert_allclose(padded, plain[..., :13], atol=1e-5)


def test_a_tiny_proximal_step_follows_the_gradient_of_nms_t_ctv():
    maps, direction = np.random.default_rng(2).normal(size=(2, 3, 8, 9))
    pull = sum(GradientTerm(maps.shape, n, False).pull(maps, 1e-5 / 2, 0.5, 0) for n in (1, 2))
    ahead, behind = (
        oracle.nms_t_ctv(np.moveaxis(maps + step * direction, 0, 2), 0.5) for step in (1e-5, -1e-5)
    )
    assert -np.vdot(pull, direction) == pytest.approx((ahead - behind) / 2, rel=1e-3)


@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("terms", [1, 2, 4])
def test_gradient_rank_is_within_one_of_the_cubes(n, flat, terms):
    """The paper's Proposition. A term that is flat along mode n attains the lower bound."""
    rng = np.random.default_rng(terms)
    profiles = rng.normal(size=(terms, 11))
    profiles[0] = 1 if flat else profiles[0]
    a = np.einsum("ti,tjr->ijr", profiles, rng.normal(size=(terms, 11, 5)))
    a = a if n == 1 else a.transpose(1, 0, 2)
    cube = oracle.times(a, np.linalg.qr(rng.normal(size=(14, 5)))[0], 3)

    def tubal_rank(tensor):
        return np.linalg.matrix_rank(oracle.fourier_slices(tensor, 3 - n), tol=1e-8).max()

    assert tubal_rank(cube) == terms
    assert tubal_rank(oracle.times(a, oracle.difference(11), n)) == terms - flat
