import doctest

import numpy as np
import pytest
from scipy import sparse

from cmlptr_geo.errors import CmlptrError, CmlptrWarning
from cmlptr_geo.method.solver import arrays
from cmlptr_geo.method.solver.arrays import solve
from cmlptr_geo.method.solver.subspace import choose_rank, spectral_basis
from tests.method.solver import oracle
from tests.method.solver.pairs import make_pair
from tests.scenes import rms_error


def decibels_apart(first, second, truth):
    return abs(20 * np.log10(rms_error(first, truth) / rms_error(second, truth)))


@pytest.mark.parametrize(("shape", "rank"), [((24, 28), 5), ((24, 28), 6), ((17, 31), 6)])
def test_tuned_solver_follows_the_literal_algorithm(shape, rank):
    pair = make_pair(shape)
    expected, iterations = oracle.algorithm_1(*pair.inputs, rank)
    result = solve(*pair.inputs, rank=rank)
    assert decibels_apart(result.cube, expected, pair.truth) < 0.05
    assert rms_error(result.cube, expected) < 0.05 * rms_error(expected, pair.truth)
    assert result.iterations == pytest.approx(iterations, rel=0.1)


def test_the_literal_algorithm_tends_to_the_least_squares_limit():
    pair = make_pair()
    literal, _ = oracle.algorithm_1(*pair.inputs, 3)
    limit = oracle.least_squares_limit(*pair.inputs, 3)
    assert rms_error(literal, limit) < 0.05 * rms_error(limit, pair.truth)


@pytest.mark.parametrize(("fine_bands", "rank"), [(4, 3), (4, 4), (6, 6)])
def test_a_small_rank_lands_on_the_least_squares_limit(fine_bands, rank):
    pair = make_pair(fine_bands=fine_bands)
    result = solve(*pair.inputs, rank=rank)
    limit = oracle.least_squares_limit(*pair.inputs, rank)
    assert decibels_apart(result.cube, limit, pair.truth) < 0.1
    assert result.reason == "settled"
    misfit = np.linalg.norm(pair.msi - np.tensordot(pair.p3, result.cube, 1))
    assert result.residuals.fine == pytest.approx(misfit, rel=0.02)


def test_a_cube_of_low_rank_is_recovered_at_the_default_rank():
    pair = make_pair(materials=3)
    assert rms_error(solve(*pair.inputs).cube, pair.truth) < 2e-3


def test_an_empty_scene_meets_its_constraints_at_once():
    pair = make_pair()
    result = solve(0 * pair.hsi, 0 * pair.msi, *pair.inputs[2:])
    assert (result.reason, result.iterations, result.cube.any()) == ("constraints met", 1, False)


def test_units_and_sparse_matrices_change_nothing():
    pair = make_pair()
    plain = solve(*pair.inputs, rank=5)
    matrices = sparse.csr_array(pair.p1), sparse.coo_matrix(pair.p2), sparse.csc_array(pair.p3)
    counts = solve(pair.hsi * 1e4, pair.msi * 1e4, *matrices, rank=5)
    np.testing.assert_allclose(counts.cube / 1e4, plain.cube, atol=1e-4)
    assert counts.residuals.fine == pytest.approx(1e4 * plain.residuals.fine, rel=0.01)


def test_stopping_early_is_reported():
    with pytest.warns(CmlptrWarning, match="max_iterations"):
        result = solve(*make_pair().inputs, rank=6, max_iterations=5)
    assert (result.iterations, result.reason) == (5, "iteration limit")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: {"hsi": p.hsi[0]}, r"hsi has shape \(6, 7\)"),
        (lambda p: {"hsi": "cube.tif"}, "hsi is not an array"),
        (lambda p: {"msi": p.msi * np.nan}, "msi holds NaN"),
        (lambda p: {"msi": np.ma.masked_greater(p.msi, 0.5)}, "masked"),
        (lambda p: {"p1": p.p1.T}, r"p1 has shape \(24, 6\).*\(6, 24\)"),
        (lambda p: {"p3": 0 * p.p3}, "p3 is all zeros"),
        (lambda p: {"hsi": p.msi, "msi": p.hsi, "p1": p.p1.T}, "coarse cube first"),
        (lambda p: {"rank": 21}, "at most 20"),
        (lambda p: {"rank": 0}, "rank"),
        (lambda p: {"gamma": -1}, "gamma"),
        (lambda p: {"max_iterations": 0}, "max_iterations"),
    ],
)
def test_bad_input_is_named(change, message):
    pair = make_pair()
    given = dict(zip(("hsi", "msi", "p1", "p2", "p3"), pair.inputs, strict=True))
    with pytest.raises(CmlptrError, match=message):
        solve(**given | change(pair))


def test_basis_is_the_svd():
    spectra = np.random.default_rng(0).normal(size=(9, 2, 3))
    vectors, values, _ = np.linalg.svd(spectra.reshape(9, 6), full_matrices=False)
    basis, singular_values = spectral_basis(spectra)
    np.testing.assert_allclose(abs(basis.T @ vectors), np.eye(6), atol=1e-8)
    np.testing.assert_allclose(singular_values, values / np.sqrt(6))


def test_rank_stops_before_a_component_that_is_barely_seen_or_drowned():
    values = 0.5 ** np.arange(8)
    response = np.eye(5, 8) + 0.1 * np.eye(5, 8, 1)
    assert choose_rank(values, response) == 5
    assert choose_rank(values, response, fine_noise=np.full(5, 0.09)) == 4
    response[4, 4] = 1e-3
    assert choose_rank(values, response) == 4


def test_docstring_example():
    outcome = doctest.testmod(arrays)
    assert outcome.attempted and not outcome.failed
