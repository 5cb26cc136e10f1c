from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from cmlptr_geo.method.solver.ladmm import minimise
from cmlptr_geo.method.solver.operators import SeparableOperator
from cmlptr_geo.method.solver.problem import Problem, Schedule
from tests.method.solver import oracle
from tests.method.solver.pairs import blur

DOWN, ACROSS = blur(8, 2), blur(6, 2)


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    truth, response = rng.normal(size=(2, 8, 6)), rng.normal(size=(3, 2))
    return Problem(
        coarse=DOWN @ truth @ ACROSS.T + rng.normal(0, 0.1, (2, 4, 3)),
        fine=np.tensordot(response, truth, 1) + rng.normal(0, 0.3, (3, 8, 6)),
        spatial=SeparableOperator(DOWN, ACROSS),
        response=response,
        gamma=0.1,
        prior_weight=15.0,
        coarse_weight=rng.uniform(0, 1, (4, 3)),
        fine_weight=rng.uniform(0.3, 1, (8, 6)),
        guide=0.3 * rng.normal(size=truth.shape),
        coarse_noise=np.array([0.1, 0.2]),
        fine_noise=np.array([0.3, 0.2, 0.4]),
    )


def objective(maps, problem):
    maps = maps.reshape(problem.guide.shape).astype(float)
    coarse = (problem.coarse - DOWN @ maps @ ACROSS.T) / problem.coarse_noise[:, None, None]
    fine = problem.fine - np.tensordot(problem.response, maps, 1)
    fine /= problem.fine_noise[:, None, None]
    prior = oracle.nms_t_ctv(np.moveaxis(maps - problem.guide, 0, 2), problem.gamma)
    data = (problem.coarse_weight * coarse**2).sum() + (problem.fine_weight * fine**2).sum()
    return problem.prior_weight * prior + data


@pytest.mark.parametrize(("stiffness", "growth"), [(1, 1), (1e6, 1), (20, 1.001)])
def test_soft_terms_reach_a_generic_minimisers_answer(problem, stiffness, growth):
    schedule = Schedule(penalty=5, growth=growth, stiffness=stiffness, tolerance=1e-6)
    maps, _ = minimise(problem, schedule=schedule)
    best = optimize.minimize(objective, maps.ravel() + 0.02, (problem,), method="L-BFGS-B")
    np.testing.assert_allclose(maps.ravel(), best.x, atol=3e-3)


def test_each_of_the_first_warm_steps_lowers_the_objective(problem):
    schedule = Schedule(penalty=5, growth=1, stiffness=1e6, tolerance=1e-6)
    start, _ = minimise(replace(problem, prior_weight=0), schedule=schedule)
    best, _ = minimise(problem, schedule=schedule)
    kept = start.copy()

    steps = [minimise(problem, start, replace(schedule, iterations=n))[0] for n in (1, 2, 3)]

    excess = [objective(maps, problem) - objective(best, problem) for maps in (start, *steps)]
    assert (np.diff(excess) < -0.05 * excess[0]).all()
    np.testing.assert_array_equal(start, kept)


def test_values_under_a_zero_weight_are_never_seen(problem):
    problem.coarse_weight[1, 1] = problem.fine_weight[2:4, 3] = 0
    schedule = Schedule(iterations=20)
    clean, _ = minimise(problem, schedule=schedule)
    problem.coarse[:, 1, 1], problem.fine[:, 2:4, 3] = np.nan, 1e9
    np.testing.assert_array_equal(minimise(problem, schedule=schedule)[0], clean)
