import numpy as np
import pytest

from cmlptr_geo.method.solver.operators import SeparableOperator, blur_matrix
from cmlptr_geo.method.solver.subspace import choose_rank, spectral_basis
from cmlptr_geo.method.solver.tile import solve_tile
from tests.method.solver import oracle
from tests.method.solver.pairs import blur, make_pair
from tests.scenes import rms_error


def fused(pair, hsi, msi, rank=None, scale=1.0):
    basis, values = spectral_basis(pair.hsi)
    basis = basis[:, : rank or choose_rank(values, pair.p3 @ basis)]
    spatial = SeparableOperator(*(blur(size, 4) for size in msi.shape[1:]))
    maps, _ = solve_tile(hsi, msi, spatial, basis=basis, response=pair.p3, scale=scale, gamma=0.1)
    return np.tensordot(basis, maps, 1)


@pytest.fixture(scope="module")
def pair():
    return make_pair((64, 68))


def test_a_tile_is_the_limit_of_algorithm_1_in_any_units(pair):
    limit = oracle.least_squares_limit(*pair.inputs, 4)
    result = fused(pair, 500 * pair.hsi, 500 * pair.msi, rank=4, scale=500) / 500
    assert rms_error(result, limit) < 0.02 * rms_error(limit, pair.truth)


def test_the_prior_decides_what_the_fine_bands_do_not_see():
    pair = make_pair()
    literal, _ = oracle.algorithm_1(*pair.inputs, 6)
    result = fused(pair, pair.hsi, pair.msi, rank=6)
    assert rms_error(result, pair.truth) < 1.05 * rms_error(literal, pair.truth)


@pytest.mark.parametrize("fine_bands", [1, 4])
def test_a_small_tile_agrees_with_the_whole(fine_bands):
    pair = make_pair((64, 68), fine_bands=fine_bands)
    whole = fused(pair, pair.hsi, pair.msi)
    tile = fused(pair, pair.hsi[:, 3:11, 4:12], pair.msi[:, 12:44, 16:48])
    squares = (tile[:, 8:-8, 8:-8] - whole[:, 20:36, 24:40]) ** 2
    worst_line = max(squares.mean((0, 1)).max(), squares.mean((0, 2)).max()) ** 0.5
    assert worst_line < 0.15 * rms_error(whole, pair.truth)


def test_holes_leave_no_fringe(pair):
    hsi, msi = pair.hsi.copy(), pair.msi.copy()
    hsi[:, 3:6, 3:6] = msi[:, 40:55, 30:49] = msi[2, 5, 60] = np.nan
    holed, clean = fused(pair, hsi, msi), fused(pair, pair.hsi, pair.msi)
    seen = np.isfinite(msi).all(0)
    assert np.isfinite(holed).all()
    assert abs(holed - pair.truth)[:, seen].max() < 1.2 * abs(clean - pair.truth).max()
    assert rms_error(holed[:, seen], pair.truth[:, seen]) < 1.1 * rms_error(clean, pair.truth)


def test_a_tile_without_data_is_finite(pair):
    assert not fused(pair, pair.hsi * np.nan, pair.msi * np.nan).any()


@pytest.mark.parametrize(
    ("shape", "coarse"), [((1, 1), (1, 1)), ((1, 9), (1, 2)), ((2, 9), (0, 2))]
)
def test_a_sliver_still_fits_the_fine_image(pair, shape, coarse):
    hsi, msi = pair.hsi[:, : coarse[0], : coarse[1]], pair.msi[:, : shape[0], : shape[1]]
    spatial = SeparableOperator(
        *(
            blur_matrix(np.arange(n) * 4 + 1.5, size, 4)
            for n, size in zip(coarse, shape, strict=True)
        )
    )
    basis = spectral_basis(pair.hsi)[0][:, :4]
    maps, _ = solve_tile(hsi, msi, spatial, basis=basis, response=pair.p3, scale=1, gamma=0.1)
    np.testing.assert_allclose(np.tensordot(pair.p3 @ basis, maps, 1), msi, atol=0.15)
