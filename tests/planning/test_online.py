import numpy as np
import pytest
from scipy.optimize import lsq_linear

from nnm_gym import Pendulum
from nnm_gym.physics.integrator import flow, flow_jacobian
from nnm_gym.physics.linear import GOAL
from nnm_gym.planning.rollouts import roll_out
from nnm_gym.planning.shooting import NO_OUTLOOK, grid_for
from nnm_gym.planning.steering import SteeringPlanner, bounded_least_squares, linearise

GRID, LIMIT = grid_for(Pendulum(), 0.02), np.array([0.5, 0.3])


@pytest.mark.parametrize("seed", range(10))
def test_bounded_least_squares_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    slopes = random.normal(size=(4, 60)) * np.geomspace(1, 1e3, 60)
    residual = random.normal(size=4) * 10.0 ** (seed / 2)
    least, most = -random.random(60), random.random(60)
    system = np.vstack([slopes, np.eye(60)]), np.append(-residual, np.zeros(60))
    expected = lsq_linear(*system, (least, most), "bvls", tol=1e-14).x
    assert bounded_least_squares(slopes, residual, least, most) == pytest.approx(expected, abs=1e-6)


def test_the_gaps_and_slopes_are_those_of_the_flow():
    path = np.random.default_rng(0).uniform(-1, 1, (41, 6)) * (3, 3, 5, 15, 0.5, 0.3)
    states, torques = path[:-1, :4].copy(), path[:-1, 4:].copy()
    gaps, slopes = linearise(GRID, path, LIMIT)
    assert gaps == pytest.approx(flow(GRID.c, states, torques, 0.02, 20) - path[1:, :4], abs=1e-4)
    exact = flow_jacobian(GRID.c, states, torques, 0.02, GRID.steps, 6) * (1, 1, 1, 1, *LIMIT)
    assert slopes.swapaxes(1, 2) == pytest.approx(exact, abs=1e-4)


def test_rollouts_are_motions_within_the_limit_and_the_first_repeats():
    earlier = np.tile([0.2, -0.9], (30, 1))
    rollouts = roll_out(
        GRID, np.array([1.0, 2, 0, 3]), LIMIT, earlier, 50, np.random.default_rng(0)
    )
    assert (rollouts.path(0, 29)[:, 4:] == (0.2, -0.3)).all()
    for lane in (1, 40, 95):
        path = rollouts.path(lane, 49)
        ends = flow(GRID.c, path[:-1, :4].copy(), path[:-1, 4:].copy(), 0.02, GRID.steps)
        assert ends == pytest.approx(path[1:, :4], abs=1e-8)
        assert (np.abs(path[:, 4:]) <= LIMIT).all()


def test_a_plan_ends_upright_within_the_limit():
    plan, x = SteeringPlanner(GRID), np.array([2.0, 1, 0, 0])
    outlook = NO_OUTLOOK
    for _ in range(40):
        outlook = plan(GRID.c, x, LIMIT, outlook)
        (x,) = flow(GRID.c, x[None], outlook.path[:1, 4:].copy(), 0.02, 20)
    assert outlook.arrives and x == pytest.approx(outlook.path[1, :4], abs=1e-3)
    assert (np.abs(outlook.path[:, 4:]) <= LIMIT + 1e-9).all()
    assert np.cos(np.cumsum(outlook.path[-1, :2] - GOAL[:2])).min() > np.cos(0.11)
